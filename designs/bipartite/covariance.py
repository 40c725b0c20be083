"""The covariance of exposures as a product of thin factors, so that no pair is ever listed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from designs.arrays import Floats, Ints

_CELLS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Covariance:
    """C = F diag(signs) Fᵀ, for a dense or sparse F with a row for each outcome unit."""

    factor: Any
    signs: Floats

    @classmethod
    def of_independent(cls, pooled: sparse.csr_array, p: Floats | float) -> "Covariance":
        """For weights by cluster, where each cluster is treated on its own with chance p."""
        ones = np.ones(pooled.shape[1])
        return cls(sparse.csr_array(pooled * np.sqrt(p * (1 - p) * ones)), ones)

    def diagonal(self) -> Floats:
        return self.factor**2 @ self.signs

    def of_instruments(self) -> "Covariance":
        """That of each exposure divided by its variance, which is how ERL weights outcomes."""
        return self.scaled(1 / self.diagonal())

    def scaled(self, factors: Floats) -> "Covariance":
        """That of each exposure times its factor."""
        return Covariance(sparse.diags_array(factors) @ self.factor, self.signs)

    def rows(self, units: Ints) -> "Covariance":
        """That of the exposures of some distinct units, which are in ascending order."""
        everyone = len(units) == self.factor.shape[0]
        return self if everyone else Covariance(self.factor[units], self.signs)

    def __matmul__(self, right: Floats) -> Floats:
        return self.factor @ (self.signs * (self.factor.T @ right).T).T

    def squared_norm(self) -> float:
        """tr C², from FFᵀ or FᵀF, whichever has fewer terms, and a few rows at a time."""
        F = self.factor
        if sparse.issparse(F):
            by_rows = np.sum(np.bincount(F.indices) ** 2.0) < np.sum(np.diff(F.indptr) ** 2.0)
        else:
            by_rows = F.shape[0] < F.shape[1]
        left = F if by_rows else F.T
        right = sparse.diags_array(self.signs) @ F.T if by_rows else F
        signs = np.ones(F.shape[0]) if by_rows else self.signs
        terms = np.full(len(signs), len(signs))
        if sparse.issparse(F):
            left, right = sparse.csr_array(left), sparse.csr_array(right)
            terms = np.minimum(terms, (left != 0) @ np.diff(right.indptr).astype(np.int64))
        starts = np.unique(np.cumsum(terms) // _CELLS_AT_ONCE, return_index=True)[1]
        parts = map(slice, starts, [*starts[1:], None])
        return float(sum(signs[part] @ ((left[part] @ right) ** 2 @ signs) for part in parts))

    def effective_size(self) -> float:
        """(tr C)² / tr C²: how many independent exposures of one variance these amount to."""
        return float(self.diagonal().sum() ** 2 / self.squared_norm())
