"""The quadratic forms of many assignments at once, for problems small enough to hold densely."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from designs.arrays import Floats


@dataclass(frozen=True)
class Forms:
    """diag(g) Q diag(g) for each row g of `scale`, which is zero on the entries not observed.

    It does what a `Form` does, with an axis of assignments first.
    """

    Q: Floats
    """One matrix for all assignments, or else one for each."""
    squares: Floats
    """The square of each entry of Q."""
    scale: Floats

    def __matmul__(self, right: Floats) -> Floats:
        scale = self.scale[:, None]
        return (_times(right.mT * scale, self.Q) * scale).mT

    def scaled(self, factors: Floats) -> "Forms":
        """Rows and columns times `factors`."""
        return replace(self, scale=self.scale * factors)

    def diagonal(self) -> Floats:
        return np.linalg.diagonal(self.Q) * self.scale**2

    def squared_norm(self) -> Floats:
        weights = self.scale**2
        return np.vecdot(weights, _times(weights[:, None], self.squares)[:, 0])

    def collapsed(self, C: sparse.csr_array) -> "Forms":
        """CᵀQC, for a C with a single one in each row."""
        size, stack = C.shape[1], []
        for g in self.scale:
            seen = np.flatnonzero(g)
            sums = sparse.csr_array((g[seen], (C.indices[seen], seen)), (size, len(g)))
            stack.append(sums @ (sums @ self.Q).T)
        return Forms(np.array(stack), np.square(stack), np.ones((len(stack), size)))

    def toarray(self) -> Floats:
        return self.Q * self.scale[:, :, None] * self.scale[:, None]


def _times(rows: Floats, Q: Floats) -> Floats:
    """Where all assignments share Q, one large product serves them all."""
    return ((rows.reshape(-1, len(Q)) if Q.ndim == 2 else rows) @ Q).reshape(rows.shape)
