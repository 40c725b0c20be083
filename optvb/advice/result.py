"""Signs that an interval will cover less often than it should, though its bound is valid.

Each check takes a subgroup's observations, the bound's form on them, the estimate with its
uncertainty, and the result. The thresholds were chosen by simulation, and
`python -m benchmarks.sweep` measures them.
"""

from collections.abc import Hashable

import numpy as np

from designs.arrays import Floats, one_hot
from designs.errors import counted, listing, show
from designs.inputs import unit_names
from designs.messages import in_python, option
from optvb.advice import Advice, Stage
from optvb.advice.data import within_exposures
from optvb.inference.estimate import FEW_DF, Uncertainty
from optvb.inference.observation import Observation
from optvb.inference.rare import FEW_EVENTS, FEWEST_REVIEWED, Widened
from optvb.inference.result import Answer, Result
from optvb.inference.variance import quadratic_form
from optvb.matrices import Form

RESULT = Stage()

_RARE = 0.15
_FEW_EXTREMES = 15
_WIDENED = (
    "The interval is therefore widened, by Wilson's limits for each arm combined as by Newcombe, "
    "and the p-value follows it."
)


@RESULT.check("single_member")
def single_member(data: Observation, Q: Form, found: Uncertainty, result: Result) -> Advice:
    """One unit or cluster has no residual."""
    if found.linearized.source is None:
        return
    contrast = data.experiment.estimand.contrast
    alone = [
        level for k, level in enumerate(contrast) if not np.ptp(data.members[data.blocks == k])
    ]
    if 0 < len(alone) < len(contrast):
        yield (
            f"Only one {data.noun} got exposure {listing(alone)}, "
            "so the standard error assumes that outcomes vary as much there as under the other "
            f"exposures. {option('estimator', 'horvitz_thompson')} needs no such assumption."
        )


@RESULT.check("level_dominates")
def level_dominates(data: Observation, Q: Form, found: Uncertainty, result: Result) -> Advice:
    """The unbiased form moves with the outcomes' mean even where the true variance does not."""
    if found.linearized.source or isinstance(result, Answer):
        return
    if not data.experiment.ignores_level or not len(y := data.outcomes):
        return
    centred = quadratic_form(Q, y - y.mean())
    if abs(quadratic_form(Q, y) - centred) > abs(centred):
        yield (
            "The outcomes' mean level, which does not affect this estimator's variance, dominates "
            f"the estimate of its bound. Use {option('variance', 'linearized')} (with "
            f"{option('estimator', 'hajek')} in place of Horvitz–Thompson), or subtract a "
            "constant, chosen in advance, from the outcomes."
        )


@RESULT.check("negative_variance")
def negative_variance(data: Observation, Q: Form, found: Uncertainty, result: Result) -> Advice:
    if not found.raw >= 0:
        yield (
            "The estimate of the variance bound, or its small-sample correction, is negative, as "
            "can happen when few units are observed or some pairs are rarely observed together. "
            "The standard error comes from the positive part of the quadratic form instead. "
            f"{option('min_joint', python='Problem(min_joint=)')} can steady the estimate."
        )


@RESULT.check("zero_variance")
def zero_variance(data: Observation, Q: Form, found: Uncertainty, result: Result) -> Advice:
    if found.variance == 0:
        yield (
            "The standard error is zero, because the observed outcomes do not vary in any way "
            "that the bound can see. "
        ) + (
            f"The outcome is taken for a rare event. {_WIDENED}"
            if result.interval == "wilson"
            else "Do not read the interval or the p-value as certainty."
        )


@RESULT.check("few_df")
def few_df(data: Observation, Q: Form, found: Uncertainty, result: Result) -> Advice:
    """For Horvitz–Thompson, whose interval is normal, it is a question that can leave few."""
    df = result.df
    if found.linearized.source is None and isinstance(result, Answer) and found.variance > 0:
        form = found.Q.scaled(np.broadcast_to(found.linearized.gradient, len(Q)))
        form = form.collapsed(one_hot(data.members))
        df = max(form.diagonal().sum() ** 2 / (form.squared_norm() or np.inf), 1)
    if found.variance > 0 and _is_few(df):
        yield (
            f"Few effective degrees of freedom: {min(df, FEW_DF - 0.1):.1f}. Below "
            f"{FEW_DF}, the interval's coverage depends on the outcomes being close to normal, and "
            f"can fall short. Check it with {in_python('optvb.simulate')}."
        )


@RESULT.check("rare_outcome")
def rare_outcome(data: Observation, Q: Form, found: Uncertainty, result: Result) -> Advice:
    """Few units or clusters of some exposure differ from the usual outcome."""
    # With a variance of zero, `zero_variance` says that the interval is widened.
    is_widened = isinstance(result.limits, Widened) and found.variance > 0
    if not (is_widened or (_is_unremarked(data, found) and _is_rare(data))):
        return
    usual, counts = _events(data)
    level = min(counts, key=counts.__getitem__)
    remedy = (
        _WIDENED
        if is_widened
        else "The interval is not widened, as it would be for a difference or ratio of the shares "
        "of a 0/1 outcome, and can cover far less often than it should. Check it with "
        f"{in_python('optvb.simulate')}, or test with {in_python('optvb.randomization_test')}."
    )
    yield (
        f"The outcome is rare: it differs from {usual:g} in {counted(counts[level], data.noun)} "
        f"with exposure {show(level)}. With fewer than {FEW_EVENTS}, the standard error is often "
        f"too small. {remedy}"
    )


@RESULT.check("skewed_outcome")
def skewed_outcome(data: Observation, Q: Form, found: Uncertainty, result: Result) -> Advice:
    """A few extreme outcomes make the standard error."""
    if result.interval == "wilson" or not _is_unremarked(data, found) or _is_rare(data):
        return
    residuals = found.linearized.residuals
    if found.linearized.source is None:
        residuals = within_exposures(data, residuals)
    members = data.members
    if data.experiment.clusters is not None:  # the arms of one group would cancel in its sum
        members = data.experiment.alike(data.units, data.blocks)
    # Through Q, a residual loses what the design cancels, such as its pair's level.
    roots = np.sqrt(np.abs(Q.diagonal()))
    parts = np.bincount(members, (Q @ residuals) / np.where(roots > 0, roots, np.inf))
    weights = np.bincount(members, roots)
    count = np.count_nonzero(weights)
    if count < FEWEST_REVIEWED or not parts.any():
        return
    # Neither a heavy weight nor a small, noisy cluster is an extreme outcome.
    extremes = max(_spread(parts), _spread(parts / np.where(weights > 0, weights, np.inf)))
    kurtosis = count / extremes
    if extremes >= _FEW_EXTREMES or kurtosis <= min(10, 5 + count / 15):
        return
    noun = data.noun
    largest = data.units[members == np.abs(parts).argmax()][:1]
    name = listing(unit_names(data.experiment.estimand.labels, largest))
    yield (
        f"The outcomes are very skewed or heavy-tailed, with a kurtosis of {kurtosis:.0f} where "
        f"normal ones have 3. The standard error rests on about {counted(round(extremes), noun)}, "
        f"above all {'that of ' * (noun == 'cluster')}unit {name}, and the interval can cover less "
        f"often than it should. Check it with {in_python('optvb.simulate')}, or analyse a "
        "transformed or capped outcome, which changes the estimand."
    )


@RESULT.check("unbounded_interval")
def unbounded_interval(data: Observation, Q: Form, found: Uncertainty, result: Result) -> Advice:
    if not isinstance(result, Answer) or result.interval != "unbounded":
        return
    is_relative = "relative" in result.quantity
    cause = "The control mean" if is_relative else "The effect on take-up"
    if "ratio" in result.quantity:
        cause = "A denominator" + " or the control ratio" * is_relative
    rejected = "No value can be ruled out."
    if gap := result.rejected:
        rejected = f"Only the values from {gap[0]:.4g} to {gap[1]:.4g} are ruled out."
    yield (
        f"{cause} cannot be told from zero, so the interval is unbounded, and the standard error "
        f"is no guide. {rejected} The plain effect on the outcome has a bounded interval."
    )


def _is_few(df: float) -> bool:
    return df < FEW_DF - 1e-4


def _is_unremarked(data: Observation, found: Uncertainty) -> bool:
    """Whether the sample is large enough to judge, and its variance has had no warning yet."""
    enough = data.members.max(initial=0) + 1 >= FEWEST_REVIEWED
    return bool(enough and found.variance > 0 and not _is_few(found.df))


def _is_rare(data: Observation) -> bool:
    y = data.outcomes
    # If most outcomes are alike then so are most neighbours, which is quicker to see than a median.
    share = np.mean(y != np.median(y)) if np.mean(y[1:] == y[:-1]) > 0.5 else 1
    return bool(0 < share < _RARE and min(_events(data)[1].values()) < FEW_EVENTS)


def _events(data: Observation) -> tuple[float, dict[Hashable, int]]:
    """The usual outcome, and how many units or clusters of each exposure have another."""
    usual = float(np.median(data.outcomes))
    events = data.outcomes != usual
    return usual, {
        level: len(np.unique(data.members[events & (data.blocks == k)]))
        for k, level in enumerate(data.experiment.estimand.contrast)
    }


def _spread(values: Floats) -> float:
    """Over how many of the values their sum of squares is spread, in effect."""
    squares = (values / np.abs(values).max()) ** 2
    return float(squares.sum() ** 2 / (squares @ squares))
