"""Every way in which an analysis differs from its plan."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from designs.bipartite.weights import Weights
from designs.errors import collected_advice, counted, listing, show
from designs.exposures.mappings import exposure_for
from optvb.analysis.recipe import OBJECTIVES, Analysis
from optvb.estimators.estimand import as_contrast, in_words
from optvb.io.saved.archive import Archive
from optvb.io.saved.exposures import exposure_fields
from optvb.tabular import sources
from optvb.tabular.as_planned import AsPlanned
from optvb.tabular.report import Adherence, Departure, ReportedEstimate

_NOUNS = {
    "estimator": "The estimator",
    "by": "The column of subgroups",
    "unit_weight": "The column of weights",
    "denominator": "The denominator",
    "take_up": "The column of take-up",
    "relative": "Division by the control mean",
    "confidence_level": "The confidence level",
    "missing": "The rule for missing outcomes",
    "drop_unexposable": "Leaving out unexposable units",
    "min_probability": "The least chance of an exposure",
    "adjust": "The allowance for multiplicity",
    "joint_test": "The joint test",
    "objective": "The bound's objective",
    "constraints": "The bound's constraint",
    "variance": "The variance that is bounded",
    "solver": "The solver",
    "tolerance": "The solver's tolerance",
    "time_limit": "The solver's time limit",
    "min_joint": "The least chance of an observable pair",
    "margin": "The margin for simulation",
    "draws": "The number of simulated assignments",
    "rng": "The seed of the simulation",
}
"""The choices that have one value each, by the names of their options."""


def adherence(
    run: AsPlanned, analyses: Sequence[Analysis], findings: Sequence[ReportedEstimate]
) -> Adherence:
    """The plan's fingerprint, and how the analyses that gave these findings depart from it."""
    departures = [
        *_of_assignment(run),
        *_of_outcomes(run),
        *_of_contrasts(run, analyses),
        *_of_choices(run, analyses[0]),
        *_of_covariates(run, analyses[0]),
        *_of_subset(run, analyses[0]),
        *_of_units_lost(findings),
        *_of_values(run),
    ]
    return Adherence(run.plan.fingerprint, tuple(departures), "outcome" in run.plan.options)


def _of_assignment(run: AsPlanned) -> Iterator[Departure]:
    if run.drawn_from not in (None, run.plan.fingerprint):
        text = f"The assignment was drawn from another plan, with fingerprint {run.drawn_from}."
        yield Departure("plan", text)


def _of_outcomes(run: AsPlanned) -> Iterator[Departure]:
    if planned := run.plan.options.get("outcome"):
        yield from _of_lists("outcome", "outcome", planned, run.request.outcome)


def _of_contrasts(run: AsPlanned, analyses: Sequence[Analysis]) -> Iterator[Departure]:
    if (weights := run.plan.weights) is not None:
        if run.request.edges is not None and (count := _rows_that_differ(run, weights)):
            text = f"The weighted edges differ from the plan's for {counted(count, 'unit')}."
            yield Departure("edges", text)
        return
    planned, used = (dict(map(_by_contrast, each)) for each in (run.plan.analyses, analyses))
    yield from _of_lists("contrast", "contrast", list(planned), list(used))
    first = run.plan.analyses[0]
    pairs = [(planned[name], used[name]) for name in used if name in planned]
    # A mapping's levels follow the contrast, so of another contrast only the network is compared.
    for old, new in pairs or [(first, analyses[0])]:
        if old.exposure is not new.exposure and _mapping(old, pairs) != _mapping(new, pairs):
            old_words, new_words = (str(exposure_for(x.design, x.exposure)) for x in (old, new))
            text = f"The exposure is {new_words}, where the plan has {old_words}."
            if old_words == new_words:
                text = "The network or the exposure mapping is not the plan's."
            yield Departure("exposure", text)
            return


def _by_contrast(analysis: Analysis) -> tuple[str, Analysis]:
    """Under its contrast in words, which do not depend on the order of the weights."""
    exposure = exposure_for(analysis.design, analysis.exposure)
    contrast = as_contrast(analysis.contrast, exposure.levels, not exposure.interferes)
    return in_words(dict(sorted(contrast.items(), key=lambda x: (-x[1], str(x[0]))))), analysis


def _mapping(analysis: Analysis, with_levels: object) -> str:
    fields = exposure_fields(exposure_for(analysis.design, analysis.exposure), analysis.design)
    ignored = {"labels": None} if with_levels else {"labels": None, "levels": None}
    return Archive.of("exposure", fields | ignored).fingerprint


def _rows_that_differ(run: AsPlanned, planned: Weights) -> int:
    with collected_advice():  # it was given when the edges were read for the estimate
        gaps = abs(run.weights().matrix - planned.matrix[run.plan.ids.get_indexer(run.ids)])
    return int(np.count_nonzero(gaps.sum(axis=1) > 1e-6))


def _of_choices(run: AsPlanned, analysis: Analysis) -> Iterator[Departure]:
    options = run.plan.options
    planned = _choices(
        run.plan.analyses[0], options.get("adjust"), options.get("joint_test", False)
    )
    used = _choices(analysis, run.request.adjust, run.request.joint_test)
    for choices in (planned, used):
        if run.request.bipartite and choices["estimator"] != "adjusted":
            choices["estimator"] = "erl"
    for name, noun in _NOUNS.items():
        if used[name] != planned[name]:
            new, old = (_in_words(each[name]) for each in (used, planned))
            yield Departure(name, f"{noun} is {new}, where the plan has {old}.")


def _choices(analysis: Analysis, adjust: str | None, joint_test: bool) -> dict[str, Any]:
    names = {objective: name for name, objective in OBJECTIVES.items()}
    objective = analysis.objective
    return (
        vars(analysis)
        | asdict(analysis.question)
        | {
            "objective": next((names[x] for x in names if x == objective), objective),
            "adjust": adjust,
            "joint_test": joint_test,
        }
    )


def _in_words(value: Any) -> str:
    if value is None:
        return "none"
    if isinstance(value, bool):
        return "on" if value else "off"
    return "a function" if callable(value) and hasattr(value, "__name__") else show(value)


def _of_covariates(run: AsPlanned, analysis: Analysis) -> Iterator[Departure]:
    if analysis.covariates is run.plan.analyses[0].covariates:
        return
    planned = run.plan.options.get("covariates", [])
    request = run.request
    used = list(dict.fromkeys([*request.covariates, *request.categorical]))
    yield from _of_lists("covariates", "covariate", planned, used)
    labels = run.plan.options.get("categorical", [])
    for name in (name for name in used if name in planned):
        if (is_label := analysis.covariates[name].dtype.kind not in "biuf") != (name in labels):
            new, old = ("categories", "numbers") if is_label else ("numbers", "categories")
            text = f"The covariate {name!r} is taken as {new}, where the plan has {old}."
            yield Departure("covariates", text)


def _of_subset(run: AsPlanned, analysis: Analysis) -> Iterator[Departure]:
    old, new = (
        np.ones(len(run.ids), bool) if each.units is None else each.units.loc[run.ids].to_numpy()
        for each in (run.plan.analyses[0], analysis)
    )
    if (old != new).any():
        text = (
            f"The subset {run.request.subset!r} has {counted(int(new.sum()), 'unit')}, where the "
            f"plan has {old.sum():,}{' others' * int(old.sum() == new.sum())}."
        )
        yield Departure("subset", text)


def _of_units_lost(findings: Sequence[ReportedEstimate]) -> Iterator[Departure]:
    """A blank costs a unit only in the contrasts that need it, so those may differ."""
    for outcome in dict.fromkeys(each.result.outcome for each in findings):
        lost = {x.result.term: x.dropped for x in findings if x.result.outcome == outcome}
        is_shared = len(set(map(str, lost.values()))) == 1
        for term, dropped in list(lost.items())[: 1 if is_shared else None]:
            if dropped and dropped.total:
                where = "" if is_shared else f" to the contrast {term!r}"
                yield Departure(
                    "units_lost", f"Units without {outcome!r} were lost{where}. {dropped}"
                )


def _of_values(run: AsPlanned) -> Iterator[Departure]:
    request = run.request
    read = [*request.covariates, *request.categorical]
    for name in run.chosen.intersection(["by", "unit_weight", "subset"]):
        read += sources.column_names(run.table, getattr(request, name) or "")
    for name, rows in run.changed.items():
        whose = "new" if name in read else "planned"
        text = (
            f"The column {name!r} has changed since planning for "
            f"{counted(int(rows.sum()), 'unit')}: {listing(run.ids[rows], 3)}. "
            f"The {whose} values are used."
        )
        yield Departure("changed_values", text)


def _of_lists(
    kind: str, noun: str, planned: Sequence[str], used: Sequence[str]
) -> Iterator[Departure]:
    for name in (name for name in used if name not in planned):
        yield Departure(kind, f"The {noun} {name!r} is not in the plan.")
    for name in (name for name in planned if name not in used):
        yield Departure(kind, f"The planned {noun} {name!r} is left out.")
