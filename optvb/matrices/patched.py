"""A bound kept as its covariance plus a slack of small pieces.

With P the sum of the pieces, B is A + P + diag(d) off Ω, and zero on Ω. So the slack is P + R,
where R holds d on its diagonal and −(A + P) on Ω. P is positive semidefinite by its form, and R is
if a scaling makes it diagonally dominant. That is a proof of validity in linear time.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from designs.arrays import Array, Bools, Floats, Ints
from optvb.matrices.base import Flaw, Matrix
from optvb.matrices.compact import CompactMatrix
from optvb.matrices.form import Form
from optvb.matrices.layout import Layout
from optvb.matrices.pieces import Piece, Pieces
from optvb.solvers.program import Norm
from optvb.solvers.verify import SLACK_TOLERANCE


class PatchedMatrix(CompactMatrix):
    """B as above; or, with `slack`, B − A. `roots` is the scaling that makes R dominant."""

    def __init__(
        self,
        covariance: Matrix,
        unobservable: Matrix,
        pieces: Sequence[Piece],
        added: Floats,
        roots: Floats,
        slack: bool = False,
    ) -> None:
        self.covariance, self.unobservable = covariance, unobservable
        self.pieces = Pieces(len(covariance), pieces)
        self.added, self.roots, self.is_slack = added, roots, slack
        self.shape, self.dtype = covariance.shape, covariance.dtype

    @classmethod
    def completing(
        cls, covariance: Matrix, unobservable: Matrix, pieces: Sequence[Piece], roots: Floats
    ) -> "PatchedMatrix":
        """The valid bound in which Young's inequality absorbs what the pieces leave on Ω."""
        bound = cls(covariance, unobservable, pieces, np.zeros(len(covariance)), roots)
        bound.added = bound._needed()
        return bound

    @cached_property
    def hidden_entries(self) -> sparse.csr_array:
        """A + P on Ω, off the diagonal."""
        rows, columns = self.unobservable.unobservable_pairs()
        values = self.covariance.entries_at(rows, columns) + self.pieces.entries(rows, columns)
        both = np.r_[values, values], (np.r_[rows, columns], np.r_[columns, rows])
        return sparse.csr_array(both, self.shape)

    def _needed(self) -> Floats:
        """The least diagonal that makes R dominant."""
        return abs(self.hidden_entries) @ self.roots / self.roots

    @cached_property
    def layout(self) -> Layout:
        own, places = self.covariance.layout, self.pieces.places
        if not places.nnz:
            return own
        rows, numbers = places.nonzero()
        first = np.array([piece.entries[0] for piece in self.pieces])
        links = sparse.csr_array((np.ones(len(rows), bool), (rows, first[numbers])), self.shape)
        return Layout.covering(links, within=own)

    def diagonal(self) -> Array:
        diagonal = self.pieces.diagonal() + self.added
        return diagonal if self.is_slack else diagonal + self.covariance.diagonal()

    def _joined(self, A: Floats, slack: Floats, hidden: Bools) -> Floats:
        return np.where(hidden, -A, slack) if self.is_slack else np.where(hidden, 0.0, A + slack)

    def entries_at(self, rows: Ints, columns: Ints) -> Array:
        slack = self.pieces.entries(rows, columns) + (rows == columns) * self.added[rows]
        hidden = self.unobservable.entries_at(rows, columns)
        return self._joined(self.covariance.entries_at(rows, columns), slack, hidden)

    def submatrices(self, stack: Ints) -> Array:
        if len(stack) > stack.shape[1]:
            return super().submatrices(stack)
        slack = np.array([self.pieces.among(row) + np.diag(self.added[row]) for row in stack])
        return self._joined(
            self.covariance.submatrices(stack), slack, self.unobservable.submatrices(stack)
        )

    def times(self, right: Array) -> Array:
        product = (
            self.pieces.product(right) + self.added[:, None] * right - self.hidden_entries @ right
        )
        return product if self.is_slack else product + self.covariance.times(right)

    def slack_over(self, covariance: Matrix) -> Matrix:
        if self.is_slack or covariance is not self.covariance:
            return super().slack_over(covariance)
        pieces = self.pieces.pieces
        S = PatchedMatrix(covariance, self.unobservable, pieces, self.added, self.roots, True)
        S.hidden_entries = self.hidden_entries
        return S

    def why_invalid(self, covariance: Matrix, unobservable: Matrix) -> Flaw | None:
        own = covariance is self.covariance and unobservable is self.unobservable
        if self.is_slack or not own:
            return super().why_invalid(covariance, unobservable)
        diagonal = self.diagonal()
        if (used := np.flatnonzero(unobservable.diagonal() & (diagonal != 0))).size:
            return Flaw(diagonal[used[0]], (used[0], used[0]))
        if not (np.isfinite(diagonal).all() and (self.roots > 0).all()):
            return Flaw(np.nan)
        spare = (self.added - self._needed()) / np.maximum(diagonal, np.finfo(float).tiny)
        return None if spare.min() >= -SLACK_TOLERANCE else Flaw(spare.min())

    def quadratic_form(self, observed: Bools, joint: Matrix) -> Form:
        if self.is_slack:
            return super().quadratic_form(observed, joint)
        base, entries = self.covariance.quadratic_form(observed, joint), np.flatnonzero(observed)
        place = (np.cumsum(observed) - 1).astype(np.int32)
        # What Ω takes away, for pairs that are only too rare to use, and what the diagonal adds.
        rest = sparse.coo_array(
            (sparse.diags_array(self.added) - self.hidden_entries)[entries][:, entries]
        )
        chances = joint.entries_at(entries[rest.row], entries[rest.col])
        parts = [(rest.data / _divisor(chances), rest.row, rest.col)]
        for members, V in self.pieces:
            if (seen := observed[members]).any():
                block = V[seen] @ V[seen].T / _divisor(joint.submatrix(members[seen]))
                at = place[members[seen]]
                parts.append((block.ravel(), np.repeat(at, len(at)), np.tile(at, len(at))))
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        del parts
        return Form(
            base.E + sparse.csr_array((values, (rows, columns)), base.E.shape), base.F, base.T
        )

    @cached_property
    def excess(self) -> float:
        """‖B‖² − ‖A‖²."""
        return self._added_square(None)

    def norm(self, norm: Norm) -> float:
        if self.is_slack or norm not in (Norm(2), Norm(1)):
            return super().norm(norm)
        if norm.p == 1:  # a bound is positive semidefinite
            return float(self.diagonal().sum())
        return float(np.sqrt(self.covariance.norm(norm) ** 2 + self.excess))

    def squares_over(self, joint: Matrix) -> float:
        if self.is_slack:
            return super().squares_over(joint)
        return self.covariance.squares_over(joint) + self._added_square(joint)

    def _added_square(self, joint: Matrix | None) -> float:
        """Σ (B_kl² − A_kl²) / π_kl, or the same without π."""
        hidden, d = sparse.coo_array(self.hidden_entries), self.added
        on_pairs, on_diagonal = hidden.data**2, d * (2 * self.diagonal() - d)
        if joint is not None:
            on_pairs /= _divisor(joint.entries_at(hidden.row, hidden.col))
            on_diagonal /= _divisor(joint.diagonal())
        total = on_diagonal.sum() - on_pairs.sum()
        for entries, V in self.pieces:
            block = 2 * self.covariance.submatrix(entries) + self.pieces.among(entries)
            total += np.vdot(
                V, (block if joint is None else block / _divisor(joint.submatrix(entries))) @ V
            )
        return float(total)


def _divisor(chances: Floats) -> Floats:
    return np.where(chances > 0, chances, np.inf)
