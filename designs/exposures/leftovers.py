"""Exact arm probabilities in blocks whose leftover units are drawn at random."""

from collections.abc import Hashable

import numpy as np

from designs.arrays import Floats, Ints
from designs.exposures.closed_form import ArmProbabilities
from designs.structure import Strata


class LeftoverProbabilities(ArmProbabilities):
    """Given its arm sizes, each block is completely randomized. These average over the sizes."""

    def __init__(self, strata: Strata, levels: tuple[Hashable, ...]) -> None:
        assert strata.roundings is not None
        super().__init__(strata, levels)
        sizes, kind = np.unique(np.bincount(strata.stratum), return_inverse=True)
        self._kind = kind[strata.stratum[strata.cluster]]
        pairs = np.maximum(sizes * (sizes - 1), 1)[:, None, None]
        self._within = np.array([each.ordered_pairs for each in strata.roundings]) / pairs
        self._excess = np.array([each.covariance for each in strata.roundings]) / pairs

    def together(self, rows: Ints, columns: Ints) -> Floats:
        return self._among_blockmates(self._within, rows, columns, super().together(rows, columns))

    def covariance(self, rows: Ints, columns: Ints) -> Floats:
        from_random_sizes = self._among_blockmates(self._excess, rows, columns, 0.0)
        return super().covariance(rows, columns) + from_random_sizes

    def _among_blockmates(
        self, table: Floats, rows: Ints, columns: Ints, otherwise: Floats | float
    ) -> Floats:
        """The table's entries for different clusters of one block."""
        a, i = np.divmod(rows, len(self.first))
        b, j = np.divmod(columns, len(self.first))
        first, second = self.strata.cluster[i], self.strata.cluster[j]
        mates = (self.strata.stratum[first] == self.strata.stratum[second]) & (first != second)
        return np.where(mates, table[self._kind[i], a, b], otherwise)
