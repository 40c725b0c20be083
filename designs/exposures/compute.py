"""Choose how to compute exposure probabilities."""

from typing import Any

from designs.arrays import Seed
from designs.design import Design
from designs.errors import InputError
from designs.exposures.closed_form import LeftoverProbabilities
from designs.exposures.mappings import Exposure, OwnArm, exposure_for
from designs.exposures.probabilities import ExposureProbabilities
from designs.exposures.tabulated import TabulatedProbabilities
from designs.exposures.two_stage import TwoStageProbabilities
from designs.inputs import as_choice
from designs.sweep import Sweep


def exposure_probabilities(
    design: Design,
    exposure: Exposure | None = None,
    *,
    method: str = "auto",
    draws: int | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> ExposureProbabilities:
    """Compute the probabilities of the units' exposures under a design, singly and in pairs.

    Parameters
    ----------
    design : Design
        How treatment is assigned.
    exposure : Exposure, optional
        The exposure mapping. By default a unit's exposure is its own arm.
    method : {"auto", "closed_form", "enumeration", "simulation"}, default "auto"
        Whether to use exact formulas, list every assignment, or draw assignments at random. "auto"
        takes the first that applies, but passes over a formula that is far slower than a
        simulation.
    draws : int, optional
        The number of assignments, if they are simulated. The default grows with the number of
        units.
    rng : int or numpy.random.Generator, optional
        The seed of a simulation. It gives the same result for any `n_jobs` or `client`.

    Returns
    -------
    ExposureProbabilities
        Its `first` holds each unit's probabilities, and its `joint` gives those of pairs.

    Other Parameters
    ----------------
    n_jobs, progress, client
        Where long work runs, and whether it shows a progress bar. See `optvb.Problem`.

    Examples
    --------
    >>> import designs, networkx as nx
    >>> exposure = designs.NeighborExposure(nx.path_graph(3))
    >>> found = designs.exposure_probabilities(designs.Bernoulli(3), exposure)
    >>> found.levels
    ('direct', 'indirect', 'control')
    >>> found.first[1].round(3).tolist()
    [0.5, 0.375, 0.125]
    """
    as_choice(method, "method", ("auto", "closed_form", "enumeration", "simulation"))
    exposure = exposure_for(design, exposure)
    if method in ("auto", "closed_form") and (
        exact := closed_form(design, exposure, patient=method != "auto")
    ):
        return exact
    if method == "closed_form":
        raise InputError(
            "Only Bernoulli, complete, blocked and paired designs, clustered or not, have a "
            "closed form. It covers own-arm and built-in network exposures, unless a unit has so "
            'many neighbours that the counting is intractable. Use method="auto".'
        )
    events = design.n * len(exposure.levels)
    sweep = Sweep.plan(
        design,
        method=method,
        events=events,
        draws=draws,
        rng=rng,
        n_jobs=n_jobs,
        client=client,
        progress=progress,
    )
    by_parts = by_groups(sweep, exposure, draws) if method == "auto" else None
    return by_parts or TabulatedProbabilities(sweep, exposure)


def by_groups(sweep: Sweep, exposure: Exposure, draws: int | None) -> ExposureProbabilities | None:
    """For the arms of a two-stage design, list or simulate only the groups' saturations."""
    second = sweep.design.structure.second
    if second is None or exposure.interferes:
        return None
    inner = second.design
    groups = TabulatedProbabilities(sweep.over(inner, draws), OwnArm(range(inner.arms)))
    return TwoStageProbabilities(second, exposure.levels, groups)


def closed_form(
    design: Design, exposure: Exposure, *, patient: bool = False
) -> ExposureProbabilities | None:
    """The closed-form probabilities, if this design and mapping have tractable ones."""
    if own := design.exact_probabilities(exposure):
        return own
    structure = design.structure
    if strata := structure.classical:
        return exposure.closed_form(strata, patient)
    if exposure.interferes:
        return None
    if second := structure.second:
        groups = closed_form(second.design, OwnArm(range(second.design.arms)))
        return groups and TwoStageProbabilities(second, exposure.levels, groups)
    return LeftoverProbabilities(structure.first, exposure.levels) if structure.first else None
