"""Everything about an experiment that is fixed before its outcomes exist."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import cached_property, wraps
from inspect import signature
from numbers import Real
from typing import Any, ParamSpec, cast

import numpy as np
import pandas as pd

from designs.arrays import Bools, Ints, Seed
from designs.design import Design
from designs.errors import InputError, counted, show
from designs.exposures.compute import by_groups, closed_form
from designs.exposures.mappings import Exposure, exposure_for
from designs.exposures.probabilities import ExposureProbabilities
from designs.exposures.tabulated import TabulatedProbabilities
from designs.inputs import as_choice, labels_of, shared_labels
from designs.messages import in_python, option
from designs.sweep import Sweep
from optvb.advice.problem import ESTIMAND, MOMENTS
from optvb.certificate import Provenance
from optvb.display.card import Card, Displayed
from optvb.errors import UnexposableError, require_known
from optvb.estimators.adjusted import DesignAdjusted
from optvb.estimators.assisted import ModelAssisted
from optvb.estimators.base import Estimator
from optvb.estimators.estimand import Estimand, as_contrast, as_mask, define
from optvb.estimators.linear import as_estimator
from optvb.matrices import ComponentMatrix, Matrix
from optvb.problem import given, moments
from optvb.problem.adjustment import adjusted, knows_only_levels, stand_in
from optvb.problem.experiment import Experiment

P = ParamSpec("P")


def _refusing_unknown(constructor: Callable[P, None]) -> Callable[P, None]:
    """Refuse an unknown keyword with the nearest known one, and keep the signature."""

    @wraps(constructor)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> None:
        require_known("Problem", keywords, list(signature(constructor).parameters)[1:])
        constructor(*arguments, **keywords)

    return checked


class Problem(Displayed):
    """An experiment before its outcomes exist: the design, the effect and the estimator.

    These fix the estimate's variance, which is θᵀAθ for the stacked potential outcomes θ. They also
    fix which pairs of outcomes are never observed together. Pass the problem to `optimize` for a
    bound on that variance.

    Parameters
    ----------
    design : designs.Design
        How treatment is assigned.
    exposure : exposure mapping, optional
        What a unit's outcome depends on, such as `designs.NeighborExposure(graph)`. By default it
        depends only on the unit's own arm.
    contrast : tuple or mapping, optional
        The effect to estimate: a pair of exposures, first minus second, or a mapping from exposure
        to weight. With two arms, or the exposures "treated" and "control", the default is treated
        minus control.
    estimator : str, ModelAssisted or callable, default "hajek"
        "hajek" is the difference in means weighted by inverse probabilities. "adjusted" also
        adjusts for what the design knows, such as blocks or a network's degrees, and for any
        `covariates`. The others are "horvitz_thompson" and "difference_in_means" and, with
        covariates, "ols", "lin", "wls", "greg", "completely_imputed", "missing_imputed", and a
        `ModelAssisted` or the name of its method. A function must take an assignment, and return
        the n weights of the observed outcomes.
    covariates : array_like or data frame, optional
        A row for each unit, for estimators that adjust. Categorical columns become indicators. For
        missing values, see `fill_missing`.
    units : array_like of bool or "exposable", optional
        The units that the effect is averaged over, by default all. "exposable" means those that can
        get every contrasted exposure. The other units still expose their neighbours.
    drop_unexposable : bool, default False
        Whether to leave out those of the `units` that can never get one of the contrasted
        exposures. That changes the estimand. Alone, it is the same as `units="exposable"`.
    variance : {"auto", "exact", "linearized"}, default "auto"
        Which variance is bounded. "exact" is the estimator's own. "linearized" is its large-sample
        approximation, whose bound is estimated from residuals. "auto" is exact for Horvitz–Thompson
        and for functions, and linearized for the rest.
    draws : int, optional
        The number of assignments to simulate, where there is no closed form and they are too many
        to list. The default grows with the number of potential outcomes.
    rng : int or numpy.random.Generator, optional
        The seed of that simulation, which gives the same result for any `n_jobs`. By default a seed
        is drawn, which the certificate shows and a saved bound keeps.
    margin : bool, default False
        Whether to enlarge a simulated covariance by its estimated error.
    min_joint : float, default 0.0
        Pairs that are observed together with a smaller probability count as unobservable. That
        makes the bound larger, and its estimate steadier.
    min_probability : float, default 0.0
        With `drop_unexposable`, also leave out the units whose chance of a contrasted exposure is
        smaller, such as a network's hubs. That changes the estimand.
    n_jobs : int, optional
        The number of worker processes. By default all cores are used for long work.
    progress : bool, default True
        Whether long work shows a progress bar.
    client : dask.distributed.Client or str, optional
        A Dask client, or a scheduler's address, to simulate on in place of local cores.

    Attributes
    ----------
    covariance : matrix
        A, the covariance of the estimator's weights. Like the next two it is stored compactly, in
        the order of `index`. It works with `@` and indexing, and `numpy.asarray` makes it dense.
    unobservable : matrix of bool
        Ω, the pairs of potential outcomes that are never observed together.
    joint : matrix or None
        The probability of observing each pair together.

    Examples
    --------
    >>> import networkx as nx, designs, optvb
    >>> exposure = designs.NeighborExposure(nx.cycle_graph(30))
    >>> design = designs.Bernoulli(30, p=0.2)
    >>> problem = optvb.Problem(design, exposure=exposure, contrast=("indirect", "control"))
    >>> problem.covariance.shape
    (60, 60)
    >>> problem.contrast
    {'indirect': 1.0, 'control': -1.0}
    """

    covariance: Matrix
    unobservable: Matrix
    joint: Matrix | None
    provenance: Provenance
    experiment_or_none: Experiment | None
    is_thresholded = False
    multiplicity: Ints | int = 1
    """How many outcomes each entry stands for, in a problem whose twins have been merged."""

    @_refusing_unknown
    def __init__(
        self,
        design: Design,
        *,
        exposure: Exposure | None = None,
        contrast: Any = None,
        estimator: str | ModelAssisted | Estimator | Callable[[Ints], Any] = "hajek",
        covariates: Any = None,
        units: Any = None,
        drop_unexposable: bool = False,
        variance: str = "auto",
        draws: int | None = None,
        rng: Seed = None,
        margin: bool = False,
        min_joint: float = 0.0,
        min_probability: float = 0.0,
        n_jobs: int | None = None,
        progress: bool = True,
        client: Any = None,
    ) -> None:
        exposure = exposure_for(design, exposure)
        weights = as_contrast(contrast, exposure.levels, not exposure.interferes)
        chosen = as_estimator(estimator)
        linearized = _is_linearized(chosen, variance)
        drop = isinstance(units, str) or drop_unexposable
        _check_options(drop, margin, min_joint, min_probability)
        labels = exposure.labels if design.labels is None else design.labels
        mask = as_mask("exposable" if drop and units is None else units, design.n, labels)
        given_labels = labels_of(units)
        if labels is None:
            given_labels = shared_labels(units=given_labels, covariates=labels_of(covariates))
        order = len(weights) * (design.n if mask is None else int(mask.sum()))
        sweep = Sweep.plan(
            design,
            events=order,
            draws=draws,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
            client=client,
        )

        plain = None
        if chosen.uses_design and linearized and draws is None:
            plain = stand_in(design, exposure, mask)
        probabilities = closed_form(plain or design, exposure) or _counted(
            sweep, exposure, order, draws, margin
        )
        estimand = define(
            weights, None if drop else mask, probabilities, design, labels, min_probability
        )
        if drop and mask is not None:
            estimand = _among(estimand, mask)
        if chosen.uses_design and cast(DesignAdjusted, chosen).terms is None:
            chosen = adjusted(design, exposure, estimand, covariates)
        elif covariates is not None:
            chosen = chosen.with_covariates(covariates, estimand, design.n)
        ESTIMAND.review(chosen, estimand, probabilities.draws)
        self.experiment_or_none = Experiment(
            design, exposure, estimand, chosen, estimand.levels, False, given_labels
        )
        self.provenance = Provenance(
            method=probabilities.method, linearized=linearized, unbalanced=plain is not None
        )
        self._add_moments(probabilities, sweep, margin, min_joint)

    def _add_moments(
        self, probabilities: ExposureProbabilities, sweep: Sweep, margin: bool, min_joint: float
    ) -> None:
        """Find A and Ω, which is most of the work, and record what they rest on."""
        experiment = self.experiment
        linearized = self.provenance.linearized
        found = _moments(
            experiment.estimator,
            linearized,
            experiment.estimand,
            experiment.exposure,
            probabilities,
            sweep,
        )
        ignores_level = _is_constant(found.covariance, np.ones(len(found.covariance), dtype=bool))
        self.experiment_or_none = replace(
            experiment, levels=found.levels, ignores_level=ignores_level
        )
        self.provenance = replace(
            found.provenance,
            linearized=linearized,
            unbalanced=self.provenance.unbalanced,
            seed=sweep.rng if found.provenance.draws else None,
        )
        self.covariance = found.covariance
        self.joint = found.joint
        self.unobservable = found.joint.rare_pairs(min_joint)
        self.is_thresholded = min_joint > 0
        if margin and (error := self.provenance.spectral_error):
            self.provenance = replace(self.provenance, margin=error)
            self.covariance = _with_margin(self.covariance, error)
        found = replace(found, provenance=self.provenance, covariance=self.covariance)
        MOMENTS.review(self.experiment_or_none, found, probabilities)

    @classmethod
    def from_matrices(cls, covariance: Any, unobservable: Any, joint: Any = None) -> "Problem":
        """Build a problem from matrices of your own, dense or sparse.

        Parameters
        ----------
        covariance : array_like or sparse matrix
            A, the covariance of a linear estimator's weights.
        unobservable : array_like or sparse matrix of bool
            Ω, which is true for the pairs of potential outcomes that are never observed together.
        joint : array_like or sparse matrix, optional
            The probability of observing each pair together.

        Returns
        -------
        Problem
            It has no design, so its bounds can be optimized and checked, but cannot estimate.
        """
        problem = cls.__new__(cls)
        matrices = given.parse(covariance, unobservable, joint)
        problem.covariance, problem.unobservable, problem.joint = matrices
        problem.provenance, problem.experiment_or_none = Provenance(method="given"), None
        return problem

    @property
    def design(self) -> Design | None:
        """How treatment is assigned, or None for a problem that was built from matrices."""
        return self.experiment_or_none.design if self.experiment_or_none else None

    @property
    def exposure(self) -> Exposure | None:
        """The exposure mapping, with its units in the design's order."""
        return self.experiment_or_none.exposure if self.experiment_or_none else None

    @property
    def contrast(self) -> dict[Hashable, float] | None:
        """The weight of each contrasted level."""
        return dict(self.experiment_or_none.estimand.contrast) if self.experiment_or_none else None

    @property
    def units(self) -> Bools | None:
        """A mask of the units that the estimand covers."""
        if self.experiment_or_none is None:
            return None
        return np.isin(
            np.arange(self.experiment_or_none.design.n), self.experiment_or_none.estimand.units
        )

    @cached_property
    def index(self) -> pd.Index:
        """The (exposure, unit) of each stacked outcome; its position if there is no design."""
        if self.experiment_or_none is None:
            return pd.RangeIndex(len(self.covariance))
        estimand, all_levels = (
            self.experiment_or_none.estimand,
            self.experiment_or_none.exposure.levels,
        )
        levels = pd.Index(
            [all_levels[k] for k in self.experiment_or_none.levels], tupleize_cols=False
        )
        units = estimand.units if estimand.labels is None else estimand.labels[estimand.units]
        units = pd.Index(units).to_flat_index()
        return pd.MultiIndex.from_product([levels, units], names=["exposure", "unit"])

    @cached_property
    def effective_size(self) -> float:
        """How many independent, equally weighted outcomes the design is worth."""
        assert self.joint is not None
        return moments.effective_df(self.covariance, self.joint)

    @cached_property
    def adjusted_estimator(self) -> DesignAdjusted | None:
        """The estimator "adjusted" for this experiment, if it would differ from Hájek's."""
        experiment = self.experiment
        design, exposure = experiment.design, experiment.exposure
        # Blocks of single units with fixed counts leave Hájek's estimator nothing to miss.
        settled = experiment.clusters is None and experiment.ignores_level
        if design.lost_covariates or (settled and knows_only_levels(design, exposure)):
            return None
        found = adjusted(design, exposure, experiment.estimand)
        return None if found.basis is None and (found.groups is None or settled) else found

    def with_exact_covariance(self, **simulation: Any) -> "Problem":
        """The same experiment with its estimator's own covariance, and nothing added to A or Ω."""
        experiment = self.experiment
        if not (self.provenance.linearized or self.provenance.margin or self.is_thresholded):
            return self
        return Problem(
            experiment.design,
            exposure=experiment.exposure,
            contrast=self.contrast,
            estimator=experiment.estimator,
            units=self.units,
            variance="exact",
            **simulation,
        )

    @property
    def experiment(self) -> Experiment:
        """The design, exposure, estimand and estimator. A problem built from matrices has none."""
        if self.experiment_or_none is None:
            raise InputError(
                "This problem was built from matrices, so it has no design to estimate from. Build "
                "it with Problem(design, ...) instead."
            )
        return self.experiment_or_none

    def as_card(self) -> Card:
        fields = {}
        if experiment := self.experiment_or_none:
            covered = counted(len(experiment.estimand.units), "unit")
            fields = {
                "design": str(experiment.design),
                "exposure": str(experiment.exposure),
                "estimand": f"{experiment.estimand}, averaged over {covered}",
                "estimator": experiment.estimator.name,
            }
            if terms := experiment.estimator.adjusted_for:
                fields["adjusted for"] = ", ".join(terms)
        fields["size"] = counted(len(self.covariance), "potential outcome")
        title = "Problem" if experiment else "Problem from given matrices"
        return Card(title, fields, notes="\n".join(self.provenance.basis_in_words()))


class Outline(Problem):
    """A problem that serves only to find an estimate's weights, so that designs can be screened.

    It has no A or Ω, unless the estimator or its exact variance needs them for that.
    """

    def _add_moments(
        self, probabilities: ExposureProbabilities, sweep: Sweep, margin: bool, min_joint: float
    ) -> None:
        if not (self.provenance.linearized and self.experiment.estimator.linear):
            super()._add_moments(probabilities, sweep, margin, min_joint)


def _is_linearized(estimator: Estimator, variance: str) -> bool:
    as_choice(variance, "variance", ("auto", "exact", "linearized"))
    if variance == "linearized" and not estimator.linearizable:
        raise InputError(
            f"A function has no known limiting weights. Use {option('variance', 'exact')}."
        )
    if variance == "exact" and not estimator.linear:
        raise InputError(
            f"The weights of the estimator {estimator.name} depend on the outcomes or on A, so it "
            "has no exact covariance, to bound or to audit against. Use "
            f"{option('variance', 'linearized')}, and check it with "
            f"{in_python('optvb.simulate')}; or a linear estimator, such as "
            f"{option('estimator', 'greg')}."
        )
    return estimator.has_residuals and variance != "exact"


def _check_options(drop: Any, margin: Any, min_joint: Any, min_probability: Any) -> None:
    for name, value in (("drop_unexposable", drop), ("margin", margin)):
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {show(value)}.")
    for name, value in (("min_joint", min_joint), ("min_probability", min_probability)):
        if not isinstance(value, Real) or not 0 <= float(value) < 1:
            raise InputError(
                f"{option(name, python=name)} must be a probability below 1, not {show(value)}."
            )
    if min_probability and not drop:
        raise InputError(
            f"{option('min_probability', python='min_probability')} leaves units out, which "
            f"changes the estimand. Pass {option('units', 'exposable')} with it."
        )


def _among(exposable: Estimand, chosen: Bools) -> Estimand:
    """The estimand over those of its units that the user chose."""
    kept = chosen[exposable.units]
    if not kept.any():
        raise UnexposableError(
            f"None of the {counted(chosen.sum(), 'chosen unit')} has enough chance of every "
            "contrasted exposure. Choose other units, or another contrast."
        )
    return replace(
        exposable, units=exposable.units[kept], probabilities=exposable.probabilities[:, kept]
    )


def _counted(
    sweep: Sweep, exposure: Exposure, order: int, draws: int | None, margin: bool
) -> ExposureProbabilities:
    """The probabilities from listed or simulated assignments, of one stage if that will do."""
    if not margin and (in_stages := by_groups(sweep, exposure, draws)):
        return in_stages
    moments.require_dense(order)
    return TabulatedProbabilities(sweep, exposure)


def _moments(
    estimator: Estimator,
    linearized: bool,
    estimand: Estimand,
    exposure: Exposure,
    probabilities: ExposureProbabilities,
    sweep: Sweep,
) -> moments.Moments:
    """The cheapest way to the covariance that was asked for."""
    levels = estimand.levels
    if not estimator.linearizable:
        levels = np.r_[levels, np.setdiff1d(np.arange(len(exposure.levels)), levels)]
    elif linearized or not estimator.has_residuals:
        weights = estimator.limiting_weights(estimand)
        return moments.of_fixed_weights(weights, estimand, probabilities)
    elif estimator.is_weighted_means and probabilities.method == "closed_form":
        weights = estimator.limiting_weights(estimand)
        found = moments.of_fixed_weights(weights, estimand, probabilities)
        # A ratio whose denominators never vary is its own limit.
        block = np.repeat(levels, len(estimand.units))
        if all(_is_constant(found.covariance, block == level) for level in levels):
            return found
    return moments.of_coefficients(estimator, estimand, exposure, levels, probabilities, sweep)


def _is_constant(covariance: Matrix, entries: Bools) -> bool:
    """Whether the sum of some coefficients is the same under every assignment."""
    return bool(entries @ (covariance @ entries) <= 1e-11 * (covariance.diagonal() @ entries))


def _with_margin(covariance: Matrix, margin: float) -> ComponentMatrix:
    stacks = [blocks * (1 + margin * np.eye(blocks.shape[1])) for blocks in covariance.components]
    return ComponentMatrix(covariance.layout, stacks)
