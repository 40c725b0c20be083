"""The estimator within one subgroup, measured against the bound for all the covered units."""

from dataclasses import replace

import numpy as np

from designs.arrays import Bools, Floats
from designs.errors import listing
from designs.messages import option
from optvb.errors import EmptyExposureError
from optvb.estimators.base import Draws
from optvb.inference.estimate import Fitted, Linearized, linearize
from optvb.inference.observation import Observation
from optvb.inference.variance import Variance, quadratic_form
from optvb.matrices import Form
from optvb.problem.problem import Problem


class Subgroup:
    """Some or all of the covered units, and linearized estimates from their observed outcomes.

    Columns are given for all n units. The estimates share one scale, so they can be combined.

    Parameters
    ----------
    whole : Observation
        The observations of all the covered units.
    Q : Form
        The bound's quadratic form on those.
    members : array of bool, optional
        Which of the n units belong to the subgroup, if not all do.
    own : Problem, optional
        The subgroup's own problem, for an estimator that fits a model to it.

    Attributes
    ----------
    data, Q
        The subgroup's observations, and the bound's form on them.
    positions
        Where they lie among all the observations.
    outcome : Linearized
        The plain effect on the outcome.
    """

    def __init__(
        self, whole: Observation, Q: Form, members: Bools | None, own: Problem | None
    ) -> None:
        self.data = data = whole if members is None else whole.within(members, own)
        self.positions = slice(None) if members is None else members[whole.units].nonzero()[0]
        self.Q = Q if members is None else _part(Q, self.positions)
        if members is not None:
            self._require_every_exposure()
        self.outcome = self._own = self._linearize(data.outcomes)
        if members is None:
            return
        # The bound was built for the weights that the observations have among all the units.
        bounded = whole.limiting_weights[self.positions]
        scale = data.limiting_weights / np.where(bounded == 0, np.inf, bounded)
        if isinstance(source := self._own.source, Fitted):
            scale *= self._own.scale
            draws = Draws(
                whole.draws.estimand, whole.draws.entries[self.positions], data.draws.seen
            )
            source = Fitted(source.fit, whole.experiment, draws)
        self.outcome = replace(self._own, source=source, scale=scale)

    def effect(self, column: Floats, gradient: Floats | float) -> Linearized:
        """The contrast of a column, which moves by `gradient` with the outcome."""
        found = self._linearize(column[self.data.units])
        # The weights of an estimator that is not linear differ from one column to another.
        ratio = 1.0 if self.data.estimator.linear else found.scale / self._own.scale
        return self._derived(found.estimate, ratio * found.residuals, ratio * self._seen(gradient))

    def means(
        self, column: Floats, gradient: Floats | float, weights: Floats | None
    ) -> list[Linearized]:
        """The weighted mean of a column under each contrasted exposure, for a linear estimator."""
        draws = self.data.draws
        source = self.outcome.source
        values = column[self.data.units]
        emphasis = 1.0 if weights is None else self._seen(weights)
        weighted = source.fit.weights if isinstance(source, Fitted) else self.data.weights
        found = []
        for own, coefficient in zip(draws.indicators, draws.estimand.coefficients, strict=True):
            masses = own * emphasis * weighted
            if source is None:  # Horvitz–Thompson divides by the expected total
                total = coefficient * (
                    1 if weights is None else weights[draws.estimand.units].mean()
                )
                mean = masses @ values / total
            else:
                total = masses.sum()
                origin = values[np.abs(masses).argmax()]  # taken out before it costs digits
                mean = origin + masses @ (values - origin) / total
            share = own * emphasis / total
            residuals = self._linearize(share * (values - mean if source else values)).residuals
            found.append(self._derived(mean, residuals, share * self._seen(gradient)))
        return found

    def variance(self, Q: Form, linearized: Linearized) -> Variance:
        """The corrected variance of an estimate that was derived from several fits.

        It has the correction of the outcome's own fit, with each outcome scaled by its gradient.
        """
        source = self.outcome.source
        assert isinstance(source, Fitted)
        gradient = np.broadcast_to(linearized.gradient, len(Q))
        # The residuals' sizes do not matter here, but whether those of a block are alike does.
        residuals = linearized.residuals / np.where(gradient == 0, np.inf, gradient)
        fit = replace(source.fit, weights=source.fit.weights * gradient, residuals=residuals)
        if not self.data.estimator.fits_model:
            # A unit with a large weight or denominator has a large leverage on its exposure's mean.
            masses = np.abs(fit.weights) * self.data.draws.indicators
            totals = masses.sum(axis=1, keepdims=True)
            fit = replace(fit, H=masses / np.where(totals > 0, totals, 1))
        scaled = Q.scaled(gradient)
        found = replace(source, fit=fit).variance(scaled, linearized)
        factor = correction(found.value, scaled, residuals)
        return Variance(factor * quadratic_form(Q, linearized.residuals), found.df)

    def require_weight(self, weights: Floats) -> None:
        """Refuse weights that leave an exposure with no unit that counts."""
        if self.outcome.source or not weights[self.data.draws.estimand.units].any():
            self._require_every_exposure(weights[self.data.units] > 0, " with a positive weight")

    def _seen(self, column: Floats | float) -> Floats | float:
        return column[self.data.units] if isinstance(column, np.ndarray) else column

    def _linearize(self, values: Floats) -> Linearized:
        return linearize(self.data.problem, self.data.draws, values, self.data.weights)

    def _derived(self, value: float, residuals: Floats, gradient: Floats | float) -> Linearized:
        source = self if self.outcome.source else None
        return Linearized(float(value), residuals, source, self.outcome.scale, gradient)

    def _require_every_exposure(self, counted: Bools | bool = True, which: str = "") -> None:
        draws = self.data.draws
        levels = zip(draws.estimand.contrast, draws.indicators, strict=True)
        if empty := [level for level, own in levels if not (own & counted).any()]:
            raise EmptyExposureError(
                f"No unit{which} got {listing(empty)}, so the effect is undefined. Merge small "
                f"subgroups, or leave them out with {option('units')}."
            )


def correction(variance: Floats, Q: Form, residuals: Floats) -> float:
    """The factor by which a variance exceeds the form of its residuals, or one if both are zero."""
    plain = float(quadratic_form(Q, residuals))
    return float(variance / plain if plain else variance + 1)


def _part(Q: Form, positions: np.ndarray | slice) -> Form:
    """Some rows of a form, and the same columns."""
    return Form(Q.E[positions][:, positions], None if Q.F is None else Q.F[positions], Q.T)
