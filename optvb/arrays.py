"""`analyze` and `compare`: the doors for arrays and a declared design."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from designs.design import Design
from designs.errors import InputError, concerning, counted, listing, show
from designs.exposures.mappings import exposure_for
from designs.frames import as_named_columns
from designs.inputs import as_choice, as_floats
from optvb.analysis.blanks import with_attrition
from optvb.analysis.keywords import as_analysis, as_measurements, title_of
from optvb.analysis.measurements import Measurements, review_arrays
from optvb.analysis.recipe import Analysis
from optvb.analysis.run import carry_out
from optvb.bounds.bound import Bound
from optvb.bounds.objectives import Objective
from optvb.estimators.estimand import as_contrast, in_words
from optvb.tabular.report import ADJUSTMENTS, AnalysisReport, Effects, findings_of


def analyze(
    outcome: Any,
    assignment: Any,
    design: Design | Bound,
    *,
    objective: Objective | str | None = None,
    constraints: Callable[[Any, Any], Any] | None = None,
    solver: str = "auto",
    tolerance: float | None = None,
    time_limit: float | None = None,
    confidence_level: float = 0.95,
    progress: bool = True,
    **options: Any,
) -> Any:
    """Estimate an effect and its standard error from arrays and a declared design.

    This builds the `Problem`, optimizes its bound, and estimates. For several outcomes or contrasts
    use `compare`, and for a table with named columns use `effects`.

    Parameters
    ----------
    outcome : array_like or Series
        Each unit's observed outcome.
    assignment : array_like or Series
        Each unit's arm, numbered from 0.
    design : designs.Design or Bound
        How treatment was assigned. A `Bound` also fixes the contrast and the estimator.
    objective, constraints, solver, tolerance, time_limit
        How the bound is chosen, as in `optimize`. The defaults suit most experiments. The
        objective may also be "frobenius", "trace" or "operator".
    confidence_level : float, default 0.95
        The level of the interval.
    progress : bool, default True
        Whether long work shows a progress bar.
    **options
        The options of `Problem`, such as `exposure`, `contrast`, `estimator` and `covariates`. The
        default estimator is Hájek's, which with equal probabilities is the difference in means.
        Also these options of `effects`, with a value for each unit where it names a column: `by`,
        `unit_weight`, `relative`, `denominator`, `take_up`, `missing`, `subset`,
        `drop_unexposable`, `fill_missing` and, for subgroups, `adjust` and `joint_test`.

    Returns
    -------
    Result
        The estimate, its standard error and interval, and the certificate of the bound. With `by`,
        `adjust` or `joint_test`, it returns what `effects` does, whose `tidy()` has a row for each
        estimate.

    Examples
    --------
    >>> import designs, optvb
    >>> design = designs.Complete(60, 20)
    >>> assignment = [1, 0, 0] * 20
    >>> outcome = [4, 1, 2, 6, 3, 2] * 10
    >>> result = optvb.analyze(outcome, assignment, design)
    >>> print(f"{result.estimate:.2f} ({result.std_error:.2f})")
    3.00 (0.25)
    """
    adjust = _as_adjustment(options.pop("adjust", None))
    joint_test = options.pop("joint_test", False)
    options |= {
        "objective": objective,
        "constraints": constraints,
        "solver": None if solver == "auto" else solver,
        "tolerance": tolerance,
        "time_limit": time_limit,
        "confidence_level": confidence_level,
        "progress": progress,
    }
    analysis = as_analysis("analyze", design, options, ["adjust", "joint_test"])
    data = as_measurements(analysis, {title_of(outcome, "outcome"): outcome}, assignment, options)
    review_arrays(analysis, data, outcome, assignment)
    data = _with_attrition(data, [analysis])
    (estimated,) = carry_out(analysis, data)
    if not (analysis.question.by or adjust or joint_test):
        return estimated.results[0]
    findings = findings_of(analysis, estimated, str(analysis.design))
    return Effects(AnalysisReport(findings, adjust, True, joint_test))


def compare(
    outcomes: Any,
    assignment: Any,
    design: Design | Bound,
    *,
    contrasts: Any = None,
    adjust: str | None = None,
    confidence_level: float = 0.95,
    **options: Any,
) -> pd.DataFrame:
    """Estimate every contrast for every outcome, with an optional allowance for multiplicity.

    Each contrast's bound is optimized once, and then serves all the outcomes.

    Parameters
    ----------
    outcomes : data frame, array or mapping
        A pandas, Polars or Arrow table or an array with a column for each outcome, a mapping from
        name to column, or a single column.
    assignment : array_like or Series
        Each unit's arm, numbered from 0.
    design : designs.Design or Bound
        How treatment was assigned. A `Bound` also fixes the contrast and the estimator.
    contrasts : list, mapping or "pairwise", optional
        A list of contrasts as `Problem` takes them, or a mapping from name to contrast. "pairwise"
        is each level minus each earlier one. With two arms the default is treated minus control.
    adjust : {"holm", "bonferroni", "bh", "by"}, optional
        The allowance for multiplicity, over all rows. "holm" and "bonferroni" limit the chance of
        any false rejection. "bh" (Benjamini–Hochberg) limits the false discovery rate of positively
        dependent tests, and "by" (Benjamini–Yekutieli) that of any tests.
    confidence_level : float, default 0.95
        The level of the intervals.
    **options
        The options of `analyze`.

    Returns
    -------
    pandas.DataFrame
        A row for each contrast and outcome, with the columns of `Result.tidy`. The column `units`
        counts the units that the effect is averaged over. `estimator`, `bound`, `confidence_level`,
        `basis` and `linearized` say what the row rests on. `adjust` adds its name and `p_adjusted`.
        "holm" and "bonferroni" also add Bonferroni's simultaneous intervals, as `conf_low_adjusted`
        and `conf_high_adjusted`. A question adds the columns that it adds in `effects`.

    Examples
    --------
    >>> import designs, optvb
    >>> design = designs.Complete(90, arm_sizes=[30, 30, 30])
    >>> outcomes = {"score": [1, 2, 4, 3, 3, 6] * 15}
    >>> table = optvb.compare(outcomes, [0, 1, 2] * 30, design, contrasts=[(1, 0), (2, 0)])
    >>> table[["term", "estimate", "std_error"]].round(2)
        term  estimate  std_error
    0  1 - 0       0.5       0.21
    1  2 - 0       3.0       0.26
    """
    adjust = _as_adjustment(adjust)
    joint_test = options.pop("joint_test", False)
    if "contrast" in options:
        raise InputError("compare takes contrasts=, a list such as [(1, 0), (2, 0)].")
    options |= {"confidence_level": confidence_level, "contrast": contrasts}
    analysis = as_analysis("compare", design, options, ["contrasts", "adjust", "joint_test"])
    exposure = exposure_for(analysis.design, analysis.exposure)
    if analysis.ready is not None:
        contrasts = [analysis.ready.problem.contrast]
    columns = _as_columns(outcomes, analysis.design.n)
    data = as_measurements(analysis, columns, assignment, options, show)
    review_arrays(analysis, data, outcomes, assignment)
    named = _as_contrasts(contrasts, exposure.levels, not exposure.interferes)
    analyses = [replace(analysis, contrast=contrast, term=term) for term, contrast in named]
    data = _with_attrition(data, analyses)
    findings = []
    for each in analyses:
        with concerning(f"contrast {each.term}"):
            for estimated in carry_out(each, data):
                findings += findings_of(analysis, estimated, "")
    return AnalysisReport(findings, adjust, True, joint_test).tidy


def _with_attrition(data: Measurements, analyses: list[Analysis]) -> Measurements:
    if analyses[0].missing != "drop":
        return data
    arms = list(map(str, range(analyses[0].design.arms)))
    return with_attrition(data, arms, [(analysis, data.assignment) for analysis in analyses])


def _as_adjustment(adjust: str | None) -> str | None:
    return None if adjust is None else as_choice(adjust, "adjust", tuple(filter(None, ADJUSTMENTS)))


def _as_columns(outcomes: Any, n: int) -> dict[str, Any]:
    outcomes = as_named_columns(outcomes, "outcomes")
    if isinstance(outcomes, list | tuple):
        outcomes = as_floats(outcomes, "outcomes")
    if isinstance(outcomes, Mapping) and not any(map(np.isscalar, outcomes.values())):
        named = [(str(name), column) for name, column in outcomes.items()]
    elif np.ndim(outcomes) == 2:
        if len(outcomes) != n:
            raise InputError(
                f"outcomes has shape {np.shape(outcomes)}. Give a row for each of "
                f"{counted(n, 'unit')}, and a column for each outcome."
            )
        named = [(f"outcome {j}", column) for j, column in enumerate(np.asanyarray(outcomes).T)]
    else:
        named = [(title_of(outcomes, "outcome"), outcomes)]
    _require_distinct([name for name, _ in named], "outcome")
    return dict(named)


def _as_contrasts(contrasts: Any, levels: tuple[Any, ...], own_arm: bool) -> list[tuple[str, Any]]:
    how = 'Give a list such as [(1, 0), (2, 0)], a mapping from name to contrast, or "pairwise".'
    if contrasts is None:
        if set(levels) != {0, 1}:
            raise InputError(f"contrasts is needed, as the levels are {listing(levels)}. {how}")
        contrasts = [(1, 0)]
    elif isinstance(contrasts, str) and contrasts == "pairwise":
        contrasts = [(later, earlier) for earlier, later in combinations(levels, 2)]
    listed = isinstance(contrasts, Iterable) and not isinstance(contrasts, str)
    named = isinstance(contrasts, Mapping)
    given = list(contrasts.values() if named else contrasts) if listed else []
    if not listed or any(map(np.isscalar, given)):
        raise InputError(f"contrasts is {show(contrasts)}. {how}")
    parsed = [as_contrast(contrast, levels, own_arm) for contrast in given]
    terms = list(map(str, contrasts) if named else map(in_words, parsed))
    _require_distinct(terms, "contrast")
    return list(zip(terms, parsed, strict=True))


def _require_distinct(names: list[str], noun: str) -> None:
    if not names or len(set(names)) < len(names):
        raise InputError(f"Give at least one {noun}, and each once, not [{listing(names)}].")
