"""The built-in variance estimators on the data of one experiment."""

from typing import Any

import numpy as np

from designs.inputs import labels_of
from optvb.admissibility import catalogue
from optvb.admissibility.catalogue.robust import bell_mccaffrey_df
from optvb.admissibility.catalogue.sample import AuditSetting, Entries, Sample
from optvb.admissibility.catalogue.sandwich import Sandwich
from optvb.admissibility.forms import Named, matrix_of_bound
from optvb.bounds.bound import require_problem
from optvb.inference.observation import Observation, observe
from optvb.inference.variance import quadratic_form
from optvb.problem.problem import Problem


def estimate_variance(
    problem: Problem,
    variance_estimator: str,
    outcome: Any,
    assignment: Any,
    *,
    bandwidth: int = 2,
    clusters: Any = None,
    graph: Any = None,
) -> float:
    """A variance estimate from the catalogue, for comparison. It is not checked to be valid.

    Parameters
    ----------
    problem : Problem
        The design, the exposures and the effect estimator whose variance is wanted.
    variance_estimator : str
        A name from the catalogue, such as "hc2" or "cr2". "aronow_samii" and "horvitz_thompson"
        use the problem's covariance as it is, on raw outcomes.
    outcome, assignment : array_like
        One value for each of the design's units.
    bandwidth : int
        For network HAC, the longest path along which units count as dependent.
    clusters : array_like, optional
        A label for each unit, for the cluster-robust estimators. The default is the design's
        clusters, or else the units themselves.
    graph : graph or adjacency matrix, optional
        The network for network HAC. The default is that of the exposure mapping.

    Returns
    -------
    float
        The estimated variance of the effect estimate.
    """
    require_problem(problem)
    name = catalogue.as_name(variance_estimator)
    setting = AuditSetting(
        problem.experiment,
        clusters=clusters,
        graph=graph,
        bandwidth=bandwidth,
        labels=labels_of(outcome),
    )
    if name in catalogue.BY_BOUND:
        assert problem.joint is not None
        data = observe(problem, outcome, assignment, problem.covariance)
        Q = matrix_of_bound(problem, name).quadratic_form(data.observed, problem.joint)
        return float(quadratic_form(Q, data.outcomes))
    form = Named(name, setting)
    data = observe(problem, outcome, assignment, problem.covariance)
    _, sandwiches = _on_data(form, data)
    return float(sum(sandwich.values(data.outcomes)[0] for sandwich in sandwiches))


def cr2_with_df(
    problem: Problem, outcome: Any, assignment: Any, *, clusters: Any = None
) -> tuple[float, float]:
    """The CR2 variance estimate, and its degrees of freedom after Bell and McCaffrey (2002).

    The arguments are those of `estimate_variance`. Without clusters this is HC2.
    """
    setting = AuditSetting(problem.experiment, clusters=clusters, labels=labels_of(outcome))
    form = Named("cr2", setting)
    data = observe(problem, outcome, assignment, problem.covariance)
    sample, (sandwich,) = _on_data(form, data)
    return float(sandwich.values(data.outcomes)[0]), bell_mccaffrey_df(sandwich, sample)


def _on_data(form: Named, data: Observation) -> tuple[Sample, list[Sandwich]]:
    entries = Entries.single(form.setting, np.flatnonzero(data.observed))
    sample = Sample(entries, data.assignment[None])
    sandwiches = form.sandwiches(sample)
    form.require_defined(sample)
    return sample, sandwiches
