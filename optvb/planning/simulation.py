"""Compare designs, estimators and bounds on potential outcomes of the user's choosing."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from designs.arrays import Floats, Seed
from designs.errors import InputError, listing, show
from designs.frames import as_named_columns, is_arrow_frame
from designs.inputs import as_choice, as_column, as_count, as_floats, labels_of
from designs.sweep import FEWEST_DRAWS, Sweep
from optvb.bounds.bound import Bound
from optvb.bounds.classical import aronow_samii
from optvb.bounds.neyman import neyman
from optvb.bounds.objectives import Frobenius, Objective
from optvb.bounds.optimize import optimize
from optvb.errors import concerning, warn
from optvb.estimators.adjusted import DesignAdjusted
from optvb.estimators.linear import as_estimator
from optvb.estimators.model import WorkingModel
from optvb.inference.result import as_confidence_level
from optvb.planning.performance import performance
from optvb.planning.trials import Trials
from optvb.problem.experiment import Experiment
from optvb.problem.problem import Problem

_BOUNDS: dict[str, Any] = {
    "auto": None,
    "frobenius": Frobenius(),
    "aronow_samii": aronow_samii,
    "neyman": neyman,
}

Case = tuple[dict[str, Any], Problem, Bound]
"""A row's labels, its problem, and a bound for that problem's matrices."""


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
        "auto", "frobenius", "aronow_samii", "neyman", an objective to optimize, or a function from
        a problem to a bound. "auto" is the bound that `analyze` uses. Where that is the Frobenius
        bound, its row calls it "frobenius".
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
        The options of `Problem`, such as `exposure` and `contrast`.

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
    level, draws = as_confidence_level(confidence_level), as_count(draws, "draws", FEWEST_DRAWS)
    generator = np.random.default_rng(rng)
    running: dict[str, Any] = {"n_jobs": n_jobs, "progress": progress, "client": client}
    grid = _Grid.parse(estimators, bounds, covariates, options, running)
    rows = []
    for name, source in _named(designs, "designs", _design_name).items():
        covariance_seed, seed = generator.integers(2**63, size=2)
        for labels, problem, bound in grid.cases(name, source, covariance_draws, covariance_seed):
            experiment = problem.experiment
            theta, truth = _stacked(potential_outcomes, experiment)
            sweep = Sweep.plan(
                experiment.design, method="simulation", events=0, draws=draws, rng=seed, **running
            )
            batches = sweep.map(
                partial(Trials(problem, bound, theta).intervals, level=level), "simulating"
            )
            with concerning(", ".join(f"{key} {show(value)}" for key, value in labels.items())):
                found = _defined(np.vstack([numbers for numbers, _ in batches]))
            rows.append(labels | performance(found, truth, level))
    return pd.DataFrame(rows)


@dataclass(frozen=True)
class _Grid:
    """The estimators and bounds to try on each design."""

    estimators: dict[Any, Any]
    bounds: dict[Any, Any]
    covariates: Any
    options: dict[str, Any]
    running: dict[str, Any]
    chosen: bool
    """Whether the user asked for any of these, which a ready bound would ignore."""

    @classmethod
    def parse(
        cls, estimators: Any, bounds: Any, covariates: Any, options: Any, running: Any
    ) -> "_Grid":
        for single in {"estimator", "bound", "objective"} & set(options):
            plural = "estimators" if single == "estimator" else "bounds"
            raise InputError(f"simulate takes {plural}= in place of {single}=.")
        chosen = bool(options) or any(x is not None for x in (estimators, bounds, covariates))
        given = "hajek" if estimators is None else estimators
        named = _named(given, "estimators", lambda estimator: as_estimator(estimator).name)
        makers = {None: "auto"} if bounds is None else _named(bounds, "bounds", _bound_name)
        if covariates is not None and not any(map(_adjusts, named.values())):
            raise InputError('No estimator uses the covariates. Add one such as "lin".')
        makers = {name: _as_maker(maker) for name, maker in makers.items()}
        return cls(named, makers, covariates, options, running, chosen)

    def cases(self, name: Any, source: Any, draws: int | None, seed: Seed) -> Iterator[Case]:
        if isinstance(source, Bound):
            if self.chosen:
                raise InputError(
                    "A Bound brings its own estimator and options. Leave those out, or pass its "
                    "design in its place."
                )
            estimator = source._require_estimable().estimator.name
            labels = {"design": name, "estimator": estimator, "bound": source._name}
            yield labels, source.problem, source
            return
        solved: list[tuple[Problem, dict[Any, Bound]]] = []
        for label, estimator in self.estimators.items():
            with concerning(f"design {show(name)}, estimator {show(label)}"):
                problem = Problem(
                    source,
                    estimator=estimator,
                    covariates=self.covariates if _adjusts(estimator) else None,
                    draws=draws,
                    rng=seed,
                    **self.options,
                    **self.running,
                )
                # Most linearized estimators have the same matrices, so one solve serves them all.
                bounds = next((made for other, made in solved if _alike(problem, other)), None)
                if bounds is None:
                    bounds = {key: self._bound(problem, how) for key, how in self.bounds.items()}
                    solved.append((problem, bounds))
            for key, bound in bounds.items():
                found = _default_name(bound) if key is None else key
                yield {"design": name, "estimator": label, "bound": found}, problem, bound

    def _bound(self, problem: Problem, maker: Any) -> Bound:
        if maker is None or isinstance(maker, Objective):
            return optimize(problem, maker, **self.running)
        if not isinstance(bound := maker(problem), Bound) or not _alike(bound.problem, problem):
            raise InputError(
                "A function in bounds must return a Bound for the problem it is given."
            )
        bound._require_estimable()
        return bound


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
    return "frobenius" if bound._name in ("Frobenius-optimal", "patched") else "auto"


def _as_maker(maker: Any) -> Any:
    if isinstance(maker, Bound):
        raise InputError("To simulate a Bound that you have, pass it in place of the designs.")
    return maker if callable(maker) else _BOUNDS[as_choice(maker, "bound", tuple(_BOUNDS))]


def _adjusts(estimator: Any) -> bool:
    return isinstance(as_estimator(estimator), WorkingModel)


def _alike(problem: Problem, other: Problem) -> bool:
    """Whether two problems have the same A and π, judged by their products with a random vector."""
    if len(problem.covariance) != len(other.covariance):
        return False
    probe = np.random.default_rng(0).standard_normal(len(problem.covariance))
    pairs = (problem.covariance, other.covariance), (problem.joint, other.joint)
    return all(a and b and np.array_equal(a @ probe, b @ probe) for a, b in pairs)


def _stacked(outcomes: Any, experiment: Experiment) -> tuple[Floats, float]:
    """θ, and the estimand's value."""
    estimand, levels = experiment.estimand, experiment.exposure.levels
    if is_arrow_frame(outcomes):  # its columns' names are text, whatever the levels are
        named = as_named_columns(outcomes, "potential_outcomes")
        if by_level := {level: named[str(level)] for level in levels if str(level) in named}:
            outcomes = by_level
    if not isinstance(outcomes, Mapping | pd.DataFrame):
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
    labels, rows = experiment.labels_for(**{k: labels_of(v) for k, v in columns.items()}), []
    for name, column in columns.items():
        rows.append(as_floats(as_column(column, name, experiment.design.n, labels), name))
        if (gaps := np.flatnonzero(~np.isfinite(rows[-1][estimand.units]))).size:
            raise InputError(f"{name} is missing for unit {estimand.names(gaps)}. Supply it.")
    theta = np.array(rows)[:, estimand.units]
    contrasted = theta[: len(estimand.levels)]
    if isinstance(estimator := experiment.estimator, DesignAdjusted):
        means = contrasted @ estimator.unit_weights(estimand)
    else:
        means = contrasted.mean(axis=1)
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
