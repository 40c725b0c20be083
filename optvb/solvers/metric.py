"""A norm on matrices, ‖DXD‖, that stretches a few directions; and least squares in it."""

from dataclasses import dataclass

import numpy as np

from designs.arrays import Floats
from optvb.solvers.linalg import conjugate_gradients
from optvb.solvers.pairs import Pairs


@dataclass(frozen=True)
class Metric:
    """D has eigenvalues `d` on the orthonormal columns of E, and 1 elsewhere."""

    E: Floats
    d: Floats

    def power(self, exponent: float) -> Floats:
        return np.eye(len(self.E)) + (self.E * (self.d**exponent - 1)) @ self.E.T

    def times(self, V: Floats, exponent: float) -> Floats:
        """Dᵉ V."""
        return V + (self.E * (self.d**exponent - 1)) @ (self.E.T @ V)

    def around(self, X: Floats) -> Floats:
        """DXD, for a symmetric X."""
        if not len(self.d):
            return X
        return X + self._symmetrized(self._change(X @ self.E, self.d, np.outer(self.d, self.d)))

    def solve(self, X: Floats, plain: float, stretched: float, pairs: Pairs, a: Floats) -> Floats:
        """The S that is −a on Ω and has plain · S + stretched · D²SD² = X off it."""
        total = plain + stretched
        side = total / (plain + stretched * self.d**2)
        core = total / (plain + stretched * np.outer(self.d, self.d) ** 2)
        S = X / total
        if len(self.d):

            def change(y: Floats) -> Floats:
                return self._change(pairs.times(y, self.E), side, core)

            C = self._change(S @ self.E, side, core)
            target = -a - pairs.of(S) - pairs.of_product(self.E, C)
            y = conjugate_gradients(
                lambda y: y + pairs.of_product(self.E, change(y)),
                target,
                np.ones(len(a)),
                1e-10,
                300,
            )
            S += self._symmetrized(C + change(y))
        pairs.put(S, -a)
        return S

    def _change(self, XE: Floats, side: Floats, core: Floats) -> Floats:
        """C such that adding ECᵀ + CEᵀ scales X by `core` within E, and by `side` across it."""
        within = self.E.T @ XE
        return XE * (side - 1) + self.E @ (within * (core + 1 - side - side[:, None]) / 2)

    def _symmetrized(self, C: Floats) -> Floats:
        return np.hstack([self.E, C]) @ np.hstack([C, self.E]).T
