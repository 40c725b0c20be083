"""The effect that a design can detect, for the interval that will really be reported."""

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Self

import numpy as np

from designs.arrays import Floats
from designs.errors import InputError, counted, show
from designs.inputs import Groups, labels_of
from designs.known import Columns
from designs.messages import Message, option
from optvb.bounds.bound import Bound
from optvb.bounds.quick import AWAITED_ORDER, QUICK_NOTE, is_quick_to_optimize, quick_bound
from optvb.display.card import Card, Displayed
from optvb.display.numbers import percent, plain
from optvb.inference.estimate import FEW_DF
from optvb.inference.result import as_confidence_level
from optvb.planning.covariance import Ties, WorkingCovariance
from optvb.planning.forecast import Forecast, forecast
from optvb.problem.experiment import Experiment
from optvb.problem.problem import Problem


@dataclass(frozen=True)
class Goal:
    """What an experiment should detect, how surely, and with which interval."""

    effect: float | None
    power: float
    confidence_level: float

    @classmethod
    def parse(cls, effect: Any, power: Any, confidence_level: Any) -> Self:
        """Check the user's keywords."""
        level = as_confidence_level(confidence_level)
        if not isinstance(power, Real) or not 0 < float(power) < 1:
            raise InputError(
                f"{option('power')} is a chance, so it must lie between 0 and 1, such as 0.8, and "
                f"not be {show(power)}."
            )
        if float(power) <= 1 - level + 1e-12:
            raise InputError(
                f"{option('power', float(power))} is not above α = {1 - level:.3g}, the chance "
                f"that a {percent(level)} interval excludes zero when there is no effect. Ask for "
                "more power, such as 0.8."
            )
        is_number = isinstance(effect, Real) and not isinstance(effect, bool)
        if effect is not None and not (is_number and abs(effect) < 1e100):
            raise InputError(
                f"{option('effect')} must be one finite number, in the outcome's units, not "
                f"{show(effect)}."
            )
        return cls(None if effect is None else float(effect), float(power), level)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Power(Displayed):
    """What an experiment can detect. `power` describes the fields."""

    mde: float
    power: float
    std_error: float
    std_dev: float
    df: float
    effect: float | None
    sd: float
    correlation: float
    r2: float
    confidence_level: float
    assumptions: tuple[str, ...]
    _asked: float
    _experiment: Experiment = field(repr=False)

    def as_card(self) -> Card:
        experiment = self._experiment
        covered = counted(len(experiment.estimand.units), "unit")
        detected = "none" if math.isinf(self.mde) else plain(self.mde, 3)
        fields = {
            "design": str(experiment.design),
            "estimand": f"{experiment.estimand}, averaged over {covered}",
            "estimator": experiment.estimator.name,
            "detectable effect": f"{detected}, with {percent(self._asked)} power",
        }
        if self.effect is not None:
            fields["power"] = f"{self.power:.1%}, at an effect of {plain(self.effect, 3)}"
        fields["expected standard error"] = plain(self.std_error, 3)
        few = f", too few for assured coverage, which needs {FEW_DF}" if self.df < FEW_DF else ""
        normal = "infinite, as the interval is normal"
        fields["degrees of freedom"] = normal if math.isinf(self.df) else f"{self.df:,.1f}{few}"
        title = f"Power of the {percent(self.confidence_level)} interval"
        return Card(title, fields, notes="\n".join(self.assumptions))


def power(
    bound: Bound | Problem,
    *,
    sd: float = 1.0,
    correlation: float = 0.0,
    r2: float = 0.0,
    baseline: Any = None,
    effect: float | None = None,
    power: float = 0.8,
    confidence_level: float = 0.95,
) -> Power:
    """Find the effect that an experiment can detect, and its power at an effect that you name.

    The figures are for the interval that the analysis will report: with its bound, its degrees of
    freedom, and whatever its estimator adjusts for. The effect is the same for every unit, and is
    detected when the interval excludes zero. The same call always gives the same figures.

    Parameters
    ----------
    bound : Bound or Problem
        A problem gets its default bound if that is quick to find, and otherwise a quick bound.
    sd : float, default 1.0
        The outcomes' standard deviation within an exposure. For a 0/1 outcome it is the square root
        of p(1 − p), with that product averaged over the rates p that you expect in the two arms.
    correlation : float, default 0.0
        That of the outcomes of consecutive periods, where it then decays geometrically; or else of
        two neighbours; or else of two units of one cluster, group or block.
    r2 : float, default 0.0
        The share of the variance that covariates explain. If the design balances covariates and
        the estimator does not adjust for them, only what the design removes is credited. If the
        problem has none, the analysis is assumed to adjust for them.
    baseline : array_like or Series, optional
        A past outcome for each unit, from which `sd` and `correlation` are taken. How well it
        predicts the outcome is not known from it alone, so give that as `r2`.
    effect : float, optional
        The effect at which to find the power, in the outcome's units.
    power : float, default 0.8
        The chance with which the detectable effect is detected.
    confidence_level : float, default 0.95
        The level of the two-sided interval.

    Returns
    -------
    Power
        Print it for a summary. `mde` is the minimum detectable effect, and is infinite if no effect
        reaches the power. `power` is the power at `effect`, or else the one that was asked for.
        `std_error` is the expected standard error, `std_dev` the estimate's own standard deviation,
        and `df` the median degrees of freedom. `sd`, `correlation` and `r2` are those that were
        used, and `assumptions` has the sentences that are printed.

    Examples
    --------
    >>> import designs, optvb
    >>> found = optvb.power(optvb.Problem(designs.Complete(128, 64)), effect=0.4)
    >>> print(f"{found.mde:.3f} {found.power:.3f} {found.df:.0f}")
    0.499 0.612 126
    """
    if not isinstance(bound, Bound | Problem):
        raise TypeError(
            f"Expected a Bound or a Problem, not {type(bound).__name__}. For a design, pass "
            "Problem(design, ...)."
        )
    goal = Goal.parse(effect, power, confidence_level)
    problem = bound.problem if isinstance(bound, Bound) else bound
    experiment = bound.require_estimable() if isinstance(bound, Bound) else problem.experiment
    covariance = WorkingCovariance.parse(
        ties_of(experiment, with_blocks=baseline is None),
        sd=sd,
        correlation=correlation,
        r2=r2,
        baseline=baseline,
        covariates=None if experiment.estimator.fits_model else _balanced(experiment),
        labels=experiment.labels_for(baseline=labels_of(baseline)),
    )
    used = bound if isinstance(bound, Bound) else quick_bound(problem, AWAITED_ORDER)
    found = forecast(used, covariance)
    _require_interval(found, covariance)
    mde = found.mde(goal.power, goal.confidence_level)
    notes = _assumptions(problem, covariance, found, mde)
    if bound is problem and not is_quick_to_optimize(problem, AWAITED_ORDER):
        notes.append(QUICK_NOTE)
    at_effect = goal.power
    if goal.effect is not None:
        at_effect = found.power(goal.effect, goal.confidence_level)
    return Power(
        mde=mde,
        power=at_effect,
        std_error=found.std_error_at(goal.effect or 0.0),
        std_dev=found.std_dev,
        df=found.df,
        effect=goal.effect,
        sd=covariance.sd,
        correlation=covariance.correlation,
        r2=covariance.r2,
        confidence_level=goal.confidence_level,
        assumptions=tuple(note if isinstance(note, Message) else Message(note) for note in notes),
        _asked=goal.power,
        _experiment=experiment,
    )


def ties_of(experiment: Experiment, with_blocks: bool) -> Ties:
    """The periods, neighbours, clusters or groups that an experiment knows, or else its blocks.

    Blocks may have been made from the baseline, so their likeness in it proves nothing.
    """
    design = experiment.design
    groups = experiment.clusters
    noun = "group" if design.structure.second else "cluster"
    if groups is None and with_blocks and design.blocks is not None:
        groups = Groups.parse(design.blocks, "blocks").codes
        noun = "block"
    timeline = experiment.exposure.timeline or design.structure.timeline
    return Ties(design.n, timeline, experiment.exposure.adjacency, groups, noun)


def _balanced(experiment: Experiment) -> Floats | None:
    """The covariates that the design balances, if there are any."""
    known = experiment.design.known_covariates()
    columns = [term.values for term in known if isinstance(term, Columns) and term.balanced]
    return np.hstack(columns) if columns else None


def _require_interval(found: Forecast, covariance: WorkingCovariance) -> None:
    if found.undefined == 1:
        raise InputError(
            "This experiment would practically never give an interval: a contrasted exposure is "
            "empty, or has no more units or clusters than there are coefficients to fit. Use more "
            "units or fewer covariates, or make the rarer exposure more likely."
        )
    if found.std_dev <= 1e-7 * covariance.sd / math.sqrt(covariance.ties.n):
        cause = (
            f"With {option('correlation', covariance.correlation)} the outcomes' noise cancels"
            if covariance.correlation
            else "The estimator's weights are the same under every assignment"
        )
        raise InputError(
            f"{cause}, so the estimate would not vary, and there is no power to find. Check the "
            "correlation and the estimator."
        )


def _assumptions(
    problem: Problem, covariance: WorkingCovariance, found: Forecast, mde: float
) -> list[str]:
    experiment = problem.experiment
    estimator = experiment.estimator
    notes = [f"{covariance.in_words()} The effect is the same for every unit."]
    if covariance.r2 and not estimator.fits_model and _balanced(experiment) is not None:
        notes.append(
            "Those covariates are the ones that the design balances. The estimator does not adjust "
            f"for them, as {option('estimator', 'adjusted')} would."
        )
    elif covariance.r2 and not estimator.adjusted_for:
        notes.append(
            "This problem has no covariates, so the analysis is assumed to remove that share at no "
            f"cost. To count the cost, give them as {option('covariates')}."
        )
    if covariance.mean is not None and not covariance.r2 and experiment.design.blocks is not None:
        notes.append(f"The blocks are not assumed to predict the outcome: {option('r2')} says so.")
    if found.drift.any():
        level = "0" if covariance.mean is None else plain(covariance.mean, 3)
        notes.append(
            "This estimator's variance depends on the level of the outcomes, whose mean is taken "
            f"to be {level} without the effect. {option('baseline')} sets it. Its standard error "
            "also moves with the estimate, so in a small experiment the power is only rough."
        )
    if not math.isclose(found.gain, 1):
        notes.append(f"The estimator's mean is {found.gain:.3g} times the effect.")
    if found.undefined:
        notes.append(
            f"About {max(found.undefined, 0.01):.0%} of assignments give no interval, as when an "
            "exposure is empty. The figures are for the others."
        )
    if math.isinf(mde):
        notes.append(
            "No effect reaches that power, since the standard error grows with the effect. Use "
            f"more units, or {option('estimator', 'hajek')}."
        )
    if caveat := experiment.design.caveat:
        notes.append(caveat)
    return notes
