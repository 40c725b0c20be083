"""Exposure probabilities counted over assignments: exact by enumeration, or simulated."""

import copy
from collections.abc import Sequence
from functools import partial

import numpy as np

from designs.arrays import Array, Floats, Ints
from designs.errors import InputError, listing
from designs.exposures.mappings import Exposure
from designs.exposures.probabilities import ExposureProbabilities
from designs.inputs import unit_names
from designs.memory import require_memory
from designs.messages import option
from designs.sweep import Sweep


class TabulatedProbabilities(ExposureProbabilities):
    """Keeps one bit per assignment and event, and counts pairs on request."""

    def __init__(self, sweep: Sweep, exposure: Exposure) -> None:
        design = sweep.design
        self.levels, self.draws = exposure.levels, sweep.draws
        self.method = "simulation" if sweep.draws else "enumeration"
        self._size = design.n * len(self.levels)
        rows = sweep.draws or design.support_size
        require_memory(
            rows * self._size / 8,
            f"Recording {rows:,.0f} assignments of {design.n:,} units",
            f"Simulate with fewer {option('draws')}, or use a design and exposure that have a "
            "closed form.",
        )
        self.batches = list(sweep.map(partial(_record, exposure), self.method))
        self.first = self._frequencies().reshape(-1, design.n).T
        known = design.arm_probabilities if sweep.draws and not exposure.interferes else None
        if known is not None:
            _require_agreement(known, self.first, sweep)
            self.first = known

    @property
    def standard_error(self) -> float:
        if self.draws is None:
            return 0.0
        nearest_half = min(self.first.max(), 0.5)  # no joint probability exceeds its marginals
        return float(np.sqrt(nearest_half * (1 - nearest_half) / self.draws))

    def halves(self) -> Sequence[ExposureProbabilities]:
        halves = [copy.copy(self), copy.copy(self)]
        for start, half in enumerate(halves):
            half.batches = self.batches[start::2]
            half.draws = sum(len(weights) for _, weights in half.batches)
        return halves

    def _frequencies(self) -> Floats:
        """How often each event occurred."""
        totals = np.zeros(self._size)
        for bits, weights in self.batches:
            table = np.unpackbits(bits, axis=1, count=self._size)
            totals += table.sum(axis=0, dtype=np.int32) if self.draws else weights @ table
        return totals / (self.draws or 1)

    def pairs(self, rows: Ints, columns: Ints) -> Floats:
        # Counts within a batch are small whole numbers, so single precision holds them exactly.
        dtype = np.float32 if self.draws else np.float64
        totals = np.zeros((len(rows), rows.shape[1], columns.shape[1]))
        symmetric = np.array_equal(rows, columns)
        for bits, weights in self.batches:
            table = np.unpackbits(bits, axis=1, count=self._size)
            for total, row, column in zip(totals, rows, columns, strict=True):
                left = table.take(row, axis=1).astype(dtype)
                right = left if symmetric else table.take(column, axis=1).astype(dtype)
                total += left.T @ (right if self.draws else right * weights[:, None])
        if symmetric and not self.draws:
            totals = (totals + totals.transpose(0, 2, 1)) / 2
        totals /= self.draws or 1
        return totals


def _record(exposure: Exposure, assignments: Ints) -> Array:
    codes = exposure.level_codes(assignments)
    return np.packbits(np.hstack([codes == level for level in range(len(exposure.levels))]), axis=1)


def _require_agreement(declared: Floats, frequencies: Floats, sweep: Sweep) -> None:
    """Declared marginals set an estimator's weights, so wrong ones would bias it silently."""
    draws = sweep.draws or 1
    allowed = 7 * np.sqrt(declared * (1 - declared) / draws) + 15 / draws * (declared > 0)
    if (off := np.argwhere(np.abs(frequencies - declared) > allowed)).size:
        unit, arm = off[0]
        raise InputError(
            f"Unit {listing(unit_names(sweep.design.labels, off[0, :1]))} is declared to get arm "
            f"{arm} with probability {declared[unit, arm]:g}, but got it in "
            f"{frequencies[unit, arm]:.3g} of {draws:,} draws. Correct or omit arm_probabilities."
        )
