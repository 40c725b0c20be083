"""The line in a summary that points to the estimator "adjusted" where it would clearly gain."""

import math
from collections.abc import Sequence

from designs.errors import TooLargeError
from designs.messages import Message, option
from optvb.inference.estimate import Fitted, Linearized, uncertainty
from optvb.inference.observation import Observation
from optvb.inference.result import Result, critical_value, in_a_series
from optvb.inference.variance import quadratic_form, realized_scale
from optvb.matrices import Form

_CLEARLY = 0.85
"""The most that its interval may measure, as a share of the one in hand."""


def hint_to_adjust(data: Observation, Q: Form, plain: Result) -> str | None:
    """What "adjusted" would gain over Hájek's estimator on these data, by the bound in hand."""
    if not (data.estimator.is_hajek and plain.certificate.linearized):
        return None
    try:
        if (other := data.problem.adjusted_estimator) is None:
            return None
        fit = other.fit(data.draws, data.outcomes[None], data.problem)
    except TooLargeError:  # a hint must not cost the result
        return None
    Q = Q.scaled(realized_scale(data.estimator, data.draws, fit)[0])
    least = float(quadratic_form(Q, fit.residuals[0]))
    if least < 0 or _share(plain, least, math.inf) > _CLEARLY:  # the correction only adds to it
        return None
    source = Fitted(fit[0], data.experiment, data.draws)
    found = uncertainty(Linearized(fit.effect[0], fit.residuals[0], source), Q)
    return hint(plain, found.raw, found.df, other.adjusted_for) if found.raw >= 0 else None


def hint(result: Result, variance: float, df: float, terms: Sequence[str]) -> str | None:
    """The line, given the adjusted estimator's variance on the same data, or None."""
    if not (share := _share(result, variance, df)) <= _CLEARLY:
        return None
    return Message(
        f"{option('estimator', 'adjusted')} would adjust for {in_a_series(terms)}, and give an "
        f"interval about {min(1 - share, 0.99):.0%} narrower.",
        kind="use_adjusted",
    )


def _share(result: Result, variance: float, df: float) -> float:
    low, high = result.conf_int()
    width = 2 * float(critical_value(df, result.confidence_level)) * math.sqrt(variance)
    return width / (high - low) if high > low else math.inf
