"""The population on which a linear estimator is most biased, for its standard deviation.

The estimate is vᵀθ and the estimand cᵀθ, so the bias is (E[v] − c)ᵀθ. Take θ = Fa plus standard
normal noise, where the columns of F are orthonormal functions of what the design knows. With
g = Fᵀ(E[v] − c) and S = Cov(Fᵀv), the squared ratio of bias to standard deviation is

    (gᵀa)² / (aᵀSa + E‖v‖²).

Among the a of length r, that is greatest for a ∝ (S + E‖v‖² I / r²)⁻¹ g.

E[v] is simulated, and three things keep its error from passing for bias. F has few columns, so it
averages over like units. Horvitz–Thompson's weights, whose mean is known, are control variates. And
half of the draws choose a, while the other half measure its bias.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, orth

from benchmarks.sweep.populations import Known, ranks, standardized
from designs.arrays import Floats, Ints

SIGNAL = 2.0
"""The root mean square of Fa, in standard deviations of the noise."""
_STEPS = (0.25, 0.5, 0.75, 0.95)
_MOST_GROUPS = 8


@dataclass(frozen=True)
class Worst:
    """The worst population that was found."""

    means: Floats
    """Fa, as exposures by covered units."""
    ratio: float
    """Its bias over its standard deviation. Where there is no bias, this is zero on average."""
    error: float
    """The Monte Carlo standard error of that ratio."""


def functions(known: Known, units: Ints) -> Floats:
    """Covered units by orthonormal functions: lines, parabolas, steps and the levels of groups."""
    columns = [np.ones(len(units))]
    for values in known.numbers.values():
        line = standardized(values[units])
        columns += [line, standardized(line**2)]
        columns += [ranks(values[units]) > step for step in _STEPS]
    for codes in known.groups.values():
        if codes.max() < _MOST_GROUPS:
            columns += [codes[units] == group for group in range(codes.max())]
    return orth(np.column_stack(columns).astype(float), rcond=1e-8)


def worst(
    weights: Floats, target: Floats, controls: Floats | None, basis: Floats, constant_effect: bool
) -> Worst:
    """From the weights v and the control variates of each draw, a row each, and the target c.

    The control variates are stacked as the weights are, and have mean zero. `basis` has the
    functions that the outcomes of each exposure may follow. With `constant_effect`, both follow the
    same one. That allows less bias, but leaves the bound no slack in which to hide it.
    """
    F = np.vstack([basis, basis]) / np.sqrt(2) if constant_effect else block_diag(basis, basis)
    errors = (weights - target) @ F
    noise = np.mean(np.sum(weights**2, axis=1))
    choosing, measuring = np.array_split(np.arange(len(errors)), 2)
    steadied = errors
    if controls is not None:
        steadied = errors - _explained(errors, controls @ F, choosing)

    length = SIGNAL * np.sqrt(len(target))
    spread = np.cov(errors[choosing].T) + noise / length**2 * np.eye(F.shape[1])
    direction = np.linalg.solve(spread, steadied[choosing].mean(axis=0))
    a = length * direction / (np.linalg.norm(direction) or 1)

    biases = steadied[measuring] @ a
    deviation = np.sqrt(np.var(errors[measuring] @ a) + noise)
    error = biases.std(ddof=1) / np.sqrt(len(biases))
    return Worst((F @ a).reshape(-1, len(basis)), biases.mean() / deviation, error / deviation)


def _explained(errors: Floats, controls: Floats, fitted_on: Ints) -> Floats:
    """The part of the errors that the controls predict, by a regression on some of the draws."""
    centred = controls[fitted_on] - controls[fitted_on].mean(axis=0)
    if np.abs(centred).max() < 1e-12:
        return np.zeros_like(errors)
    return controls @ np.linalg.lstsq(centred, errors[fitted_on], rcond=1e-7)[0]
