"""How much work an audit takes on, and in what batches. None of it depends on the clock."""

import math
from typing import cast

import numpy as np

from optvb.admissibility.blackbox import BlackBox
from optvb.admissibility.catalogue.sample import Entries
from optvb.admissibility.expectation import Expectation
from optvb.admissibility.symmetry import DesignSymmetry
from optvb.estimators.regression import Regression

_MOST_PATTERNS = 2**18
_PATTERN_CELLS = 4e8
"""The most patterns times entries times coefficients that are worth summing: a minute's work."""
_BATCH_CELLS = 2**16
_LARGEST_BATCH_CELLS = 2**22

_MOST_DRAWS = 100_000
FEWEST_DEFAULT_DRAWS = 4000
_SIMULATED_CELLS = 4e7
_SIMULATED_PRODUCTS = 2e11
"""By default, a simulation has at most so many draws times entries, and multiplications."""


def most_patterns(entries: Entries) -> int:
    """How many patterns are worth summing for an exact answer."""
    cells = len(entries.positions) * _coefficients(entries)
    return min(_MOST_PATTERNS, max(int(_PATTERN_CELLS / cells), 1))


def _coefficients(entries: Entries) -> int:
    """How many coefficients the effect estimator fits."""
    experiment = entries.setting.experiment
    estimator = experiment.estimator
    if not estimator.is_least_squares:
        return len(experiment.levels)
    regressors = cast(Regression, estimator).regressors(experiment.estimand, np.arange(1))
    return len(regressors) + estimator.block_count


def rows(entries: Entries, fewest: int = 64) -> int:
    """A number of assignments whose arrays stay in the processor's cache, or at least in memory."""
    order = len(entries.positions)
    largest = max(entries.setting.experiment.design.n, order * _coefficients(entries))
    return max(min(max(_BATCH_CELLS // order, fewest), _LARGEST_BATCH_CELLS // largest), 1)


def batch_size(sums: Expectation) -> int:
    if isinstance(sums.form, BlackBox):
        return 1
    # Adding to a dense matrix costs as much for one assignment as for a hundred.
    return rows(sums.entries, 256 if sums.symmetry is None else 64)


def default_draws(entries: Entries, symmetry: DesignSymmetry | None) -> int:
    order = len(entries.positions)
    coefficients = _coefficients(entries)
    draws = min(_MOST_DRAWS, _SIMULATED_CELLS / order / math.sqrt(coefficients / 2))
    if symmetry is None:
        draws = min(draws, _SIMULATED_PRODUCTS / order**2 / (coefficients + 2))
    return max(int(round(draws, -3)), FEWEST_DEFAULT_DRAWS)
