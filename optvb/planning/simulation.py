"""Compare designs, estimators and bounds on potential outcomes of the user's choosing."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Floats, Ints, Seed
from designs.errors import InputError, collected_advice, concerning, listing, show, warn
from designs.frames import as_named_columns, is_foreign, is_frame
from designs.inputs import as_choice, as_column, as_draws, as_floats, labels_of
from designs.messages import option
from designs.sweep import FEWEST_DRAWS, Sweep
from optvb.analysis.keywords import COLUMNS, as_analysis, as_measurements
from optvb.analysis.recipe import OBJECTIVES, Analysis, NamedQuestion
from optvb.analysis.run import question_of
from optvb.bounds.bound import Bound
from optvb.bounds.classical import aronow_samii
from optvb.bounds.neyman import neyman
from optvb.bounds.objectives import Objective
from optvb.estimators.linear import as_estimator
from optvb.inference.observation import observe
from optvb.planning.trials import Trials, performance
from optvb.problem.experiment import Experiment
from optvb.problem.problem import Problem
from optvb.questions.asking import Question, answers, compared, difference_label

_BOUNDS: dict[str, Any] = {**OBJECTIVES, "aronow_samii": aronow_samii, "neyman": neyman}
_OWN = ("estimators", "bounds", "covariance_draws")


def simulate(
    potential_outcomes: Any,
    designs: Any,
    *,
    estimators: Any = None,
    bounds: Any = None,
    covariates: Any = None,
    draws: int = 2000,
    confidence_level: float = 0.95,
    covariance_draws: int | None = None,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool = True,
    client: Any = None,
    **options: Any,
) -> pd.DataFrame:
    """Run an experiment many times over, to compare designs, estimators and bounds.

    The potential outcomes stay fixed, and only the assignment is drawn anew. Each of `designs`,
    `estimators` and `bounds` takes a single value, a list, or a mapping from name to value.

    Parameters
    ----------
    potential_outcomes : mapping, data frame or array
        Each unit's outcome under each exposure, keyed by exposure. An array has a column for each
        exposure in order, so from arm 0 up.
    designs : designs.Design or Bound, or several
        The designs to draw from. A `Bound` is simulated as it is, with its own estimator.
    estimators : str, or several, default "hajek"
        The estimators, as `Problem` takes them.
    bounds : str, Objective or callable, or several, default "auto"
        "auto", "frobenius", "trace", "operator", "aronow_samii", "neyman", an objective to
        optimize, or a function from a problem to a bound. "auto" is the bound that `analyze` uses.
        Where that is the Frobenius bound, its row calls it "frobenius".
    covariates : array_like or data frame, optional
        Covariates for the estimators that adjust.
    draws : int, default 2000
        The number of assignments from each design. A design's rows share them.
    confidence_level : float, default 0.95
        The level of the intervals.
    covariance_draws : int, optional
        The `draws` of `Problem`, for a covariance that must be simulated.
    rng : int or numpy.random.Generator, optional
        The seed, which gives the same table for any `n_jobs` or `client`.
    n_jobs : int, optional
        The number of worker processes. By default all cores are used for long work.
    progress : bool, default True
        Whether long work shows a progress bar.
    client : dask.distributed.Client or str, optional
        A Dask client, or a scheduler's address, to work on in place of local cores.
    **options
        The options of `analyze`, such as `exposure`, `contrast`, `by`, `unit_weight` and
        `relative`. `by` adds the column `subgroup`.

    Returns
    -------
    pandas.DataFrame
        A row for each design, estimator and bound. `truth` is the estimand. `bias`, `variance`,
        `mean_variance`, `negative_share`, `coverage`, `width` and `power` each have their Monte
        Carlo standard error in a column such as `bias_se`. `df` is the median degrees of freedom,
        `draws` counts the draws that gave a result, and `confidence_level` is as given.

    Examples
    --------
    >>> import numpy as np, designs, optvb
    >>> baseline = np.arange(60) / 10
    >>> candidates = {"complete": designs.Complete(60), "pairs": designs.Paired(np.arange(60) // 2)}
    >>> table = optvb.simulate({0: baseline, 1: baseline + 0.5}, candidates, draws=200, rng=1)
    >>> table[["design", "width"]].round(1)
         design  width
    0  complete    1.8
    1     pairs    0.1
    """
    draws = as_draws(draws, FEWEST_DRAWS)
    for single in {"estimator", "bound", "objective"} & set(options):
        plural = "estimators" if single == "estimator" else "bounds"
        raise InputError(f"simulate takes {plural}= in place of {single}=.")
    for name in {"denominator", "take_up", "missing"} & set(options):
        raise InputError(
            f"Leave out {option(name)}: it concerns what else treatment may change, and simulate "
            f"has only the potential outcomes. To cover fewer units, give {option('subset')}."
        )
    generator = np.random.default_rng(rng)
    running: dict[str, Any] = {"n_jobs": n_jobs, "progress": progress, "client": client}
    options |= running | {"confidence_level": confidence_level, "covariates": covariates}
    rows = []
    for name, source in _named(designs, "designs", _design_name).items():
        covariance_seed, seed = generator.integers(2**63, size=2)
        simulated = {"draws": covariance_draws, "rng": covariance_seed}
        cases = _cases(name, source, estimators, bounds, options, simulated)
        for labels, analysis, problem, bound in cases:
            theta, truth = _stacked(potential_outcomes, problem.experiment, options)
            trials: Any = partial(Trials(problem, bound, theta).intervals, level=confidence_level)
            truths: Mapping[str | None, float] = {None: truth}
            if analysis.question != NamedQuestion():
                trials = _QuestionTrials.of(analysis, problem, bound, theta, options)
                truths = trials.truths()
            sweep = Sweep.plan(
                analysis.design, method="simulation", events=0, draws=draws, rng=seed, **running
            )
            figures = np.vstack([numbers for numbers, _ in sweep.map(trials, "simulating")])
            with concerning(", ".join(f"{key} {show(value)}" for key, value in labels.items())):
                parts = np.hsplit(_defined(figures), len(truths))
            for (subgroup, truth), found in zip(truths.items(), parts, strict=True):
                within = {} if subgroup is None else {"subgroup": subgroup}
                with np.errstate(invalid="ignore"):  # a ratio's interval can be unbounded
                    rows.append(labels | within | performance(found, truth, confidence_level))
    return pd.DataFrame(rows)


def _cases(
    name: Any, source: Any, estimators: Any, bounds: Any, options: Any, simulated: Any
) -> Iterator[tuple[dict[str, Any], Analysis, Problem, Bound]]:
    """For one design: each row's labels, analysis and problem, and a bound for its matrices."""
    if isinstance(source, Bound):
        chosen = {"estimator": estimators, "objective": bounds}
        analysis = as_analysis("simulate", source, options | chosen, _OWN)
        estimator = source.problem.experiment.estimator.name
        labels = {"design": name, "estimator": estimator, "bound": source.display_name}
        yield labels, analysis, source.problem, source
        return
    shared = as_analysis("simulate", source, options | simulated, _OWN)
    given = "hajek" if estimators is None else estimators
    named = _named(given, "estimators", lambda estimator: as_estimator(estimator).name)
    makers = {None: "auto"} if bounds is None else _named(bounds, "bounds", _bound_name)
    makers = {key: _as_maker(maker) for key, maker in makers.items()}
    adjusts = {label: as_estimator(estimator).fits_model for label, estimator in named.items()}
    if shared.covariates is not None and not any(adjusts.values()):
        raise InputError('No estimator uses the covariates. Add one such as "lin".')
    solved: list[tuple[Problem, dict[Any, Bound]]] = []
    for label, estimator in named.items():
        covariates = shared.covariates if adjusts[label] else None
        analysis = replace(shared, estimator=estimator, covariates=covariates)
        with concerning(f"design {show(name)}, estimator {show(label)}"):
            problem = analysis.problem()
            # Most linearized estimators have the same matrices, so one solve serves them all.
            made = next((made for other, made in solved if _alike(problem, other)), None)
            if made is None:
                made = {key: _bound(analysis, problem, maker) for key, maker in makers.items()}
                solved.append((problem, made))
        for key, bound in made.items():
            found = _default_name(bound) if key is None else key
            yield {"design": name, "estimator": label, "bound": found}, analysis, problem, bound


def _bound(analysis: Analysis, problem: Problem, maker: Any) -> Bound:
    if maker is None or isinstance(maker, Objective):
        return replace(analysis, objective=maker).bound(problem)
    if not isinstance(bound := maker(problem), Bound) or not _alike(bound.problem, problem):
        raise InputError("A function in bounds must return a Bound for the problem it is given.")
    bound.require_estimable()
    return bound


@dataclass(frozen=True)
class _QuestionTrials:
    """Like `Trials`, for subgroups, weights and relative effects, which go one draw at a time."""

    problem: Problem
    bound: Bound
    theta: Floats
    """The potential outcomes, as contrasted exposures by covered units."""
    question: Question
    confidence_level: float

    @classmethod
    def of(
        cls, analysis: Analysis, problem: Problem, bound: Bound, theta: Floats, options: Any
    ) -> "_QuestionTrials":
        covered = np.asarray(problem.units)
        data = as_measurements(analysis, {}, None, options)
        question = question_of(analysis, problem, data, covered, covered)
        # A model is fitted within each subgroup, and its problem serves every draw.
        fitted = (
            (question.subgroups or {}).values() if problem.experiment.estimator.fits_model else ()
        )
        own = {units.tobytes(): analysis.problem_for(units) for units in fitted}
        question = replace(question, narrowing=lambda units: own[units.tobytes()])
        theta = theta.reshape(-1, covered.sum())
        return cls(problem, bound, theta, question, analysis.confidence_level)

    def truths(self) -> dict[str | None, float]:
        """The estimand of each subgroup and each difference, in the order of the answers."""
        estimand = self.problem.experiment.estimand
        measure = self.question.measure
        found: dict[Any, float] = {}
        subgroups: Any = self.question.subgroups or {None: self.question.units}
        for name, members in subgroups.items():
            weights = np.multiply(members, 1 if measure.weights is None else measure.weights)
            if not weights.any():
                raise InputError(f"All units of a subgroup have a {option('unit_weight')} of zero.")
            means = self.theta @ weights[estimand.units] / weights.sum()
            divisor = 1 if measure.control is None else measure.control @ means
            found[name] = float(estimand.coefficients @ means / divisor)
        pairs = compared(list(found))
        return found | {difference_label(b, a): found[b] - found[a] for b, a in pairs}

    def __call__(self, assignments: Ints) -> Floats:
        """The columns of `Trials.intervals` for each answer, side by side."""
        experiment = self.problem.experiment
        found = np.full((len(assignments), len(self.truths()), 6), np.nan)
        y = np.zeros(experiment.design.n)
        for row, z, got in zip(found, assignments, experiment.exposures(assignments), strict=True):
            y[experiment.estimand.units] = (self.theta * (got == experiment.levels[:, None])).sum(0)
            with collected_advice(), suppress(InputError):  # such a draw counts as undefined
                data = observe(self.problem, y, z, self.problem.covariance)
                results = answers(self.bound, data, self.question, self.confidence_level)
                row[:] = [
                    (x.estimate, x.variance, x.std_error**2, x.df, *x.conf_int()) for x in results
                ]
        return found.reshape(len(found), -1)


def _named(given: Any, what: str, name: Callable[[Any], str]) -> dict[Any, Any]:
    listed = list(given) if isinstance(given, list | tuple | Mapping) else [given]
    named = dict(given) if isinstance(given, Mapping) else {name(item): item for item in listed}
    if not named or len(named) < len(listed):
        raise InputError(
            f"{what} is empty, or has two of one name. Give a mapping from a name to each."
        )
    return named


def _design_name(source: Any) -> str:
    return str(source.problem.design if isinstance(source, Bound) else source)


def _bound_name(maker: Any) -> str:
    return maker if isinstance(maker, str) else getattr(maker, "__name__", repr(maker))


def _default_name(bound: Bound) -> str:
    return "frobenius" if bound.display_name in ("Frobenius-optimal", "patched") else "auto"


def _as_maker(maker: Any) -> Any:
    if isinstance(maker, Bound):
        raise InputError("To simulate a Bound that you have, pass it in place of the designs.")
    return maker if callable(maker) else _BOUNDS[as_choice(maker, "bound", tuple(_BOUNDS))]


def _alike(problem: Problem, other: Problem) -> bool:
    """Whether two problems have the same A and π, judged by their products with a random vector."""
    if len(problem.covariance) != len(other.covariance):
        return False
    probe = np.random.default_rng(0).standard_normal(len(problem.covariance))
    pairs = (problem.covariance, other.covariance), (problem.joint, other.joint)
    return all(a and b and np.array_equal(a @ probe, b @ probe) for a, b in pairs)


def _stacked(outcomes: Any, experiment: Experiment, options: Any) -> tuple[Floats, float]:
    """θ, and the estimand's value. Its labels must fit those of the question's columns."""
    estimand, levels = experiment.estimand, experiment.exposure.levels
    has_text_names = is_frame(outcomes) and is_foreign(outcomes)  # whatever the levels are
    outcomes = as_named_columns(outcomes, "potential_outcomes")
    if has_text_names:
        by_level = {level: outcomes[str(level)] for level in levels if str(level) in outcomes}
        outcomes = by_level or np.transpose(list(outcomes.values()))
    if not isinstance(outcomes, Mapping):
        table = as_floats(outcomes, "potential_outcomes")
        if table.shape != (experiment.design.n, len(levels)):
            raise InputError(
                f"potential_outcomes has shape {table.shape}. Give a row for each of the "
                f"{experiment.design.n:,} units and a column for each of {listing(levels)}, or a "
                "mapping from level to outcomes."
            )
        outcomes = dict(zip(levels, table.T, strict=True))
    needed = [levels[k] for k in experiment.levels]
    if absent := [level for level in needed if level not in outcomes]:
        raise InputError(
            f"potential_outcomes has nothing for level {listing(absent)}, only for "
            f"{listing(outcomes)}. Name each column by its arm or exposure."
        )
    columns = {f"potential_outcomes[{show(level)}]": outcomes[level] for level in needed}
    labelled = columns | {name: options.get(name) for name in COLUMNS}
    labels = experiment.labels_for(**{name: labels_of(x) for name, x in labelled.items()})
    rows = []
    for name, column in columns.items():
        rows.append(as_floats(as_column(column, name, experiment.design.n, labels), name))
        if (gaps := np.flatnonzero(~np.isfinite(rows[-1][estimand.units]))).size:
            raise InputError(f"{name} is missing for unit {estimand.names(gaps)}. Supply it.")
    theta = np.array(rows)[:, estimand.units]
    contrasted = theta[: len(estimand.levels)]
    means = contrasted @ experiment.estimator.unit_weights(estimand)
    return theta.ravel(), float(estimand.coefficients @ means)


def _defined(found: Floats) -> Floats:
    """The draws on which `Bound.estimate` would give a result."""
    defined = ~np.isnan(found[:, 2])
    message = (
        f"There is no result in {(~defined).sum():,} of {len(found):,} draws, because an exposure "
        "is empty or the residuals say nothing."
    )
    if defined.sum() < 2:
        raise InputError(f"{message} Use more units, fewer covariates, or Horvitz–Thompson.")
    if not defined.all():
        warn(f"{message} The figures are over the other draws.", kind="undefined_draws")
    return found[defined]
