"""The shape that every built-in variance estimator has, for many assignments at once.

With residuals e = y − XᵀHy and a weight a for each entry, the estimate is (a∘e)ᵀK(a∘e). So its
quadratic form is Q = G − TᵀH − HᵀT, where G = K∘aaᵀ and T = XG − ½(XGXᵀ)H. That is a fixed pattern
plus a few outer products, which can be summed over assignments without building any one Q.
"""

from dataclasses import dataclass

import numpy as np

from designs.arrays import Floats
from optvb.admissibility.catalogue.kernels import GroupKernel, Kernel


@dataclass(frozen=True)
class Term:
    """For each assignment, the symmetric part of K∘(LᵀR).

    `left` and `right` are arrays of assignments by factors by entries.
    """

    kernel: Kernel
    left: Floats
    right: Floats


@dataclass(frozen=True)
class Smoother:
    """A linear fit, whose fitted values are XᵀHy."""

    X: Floats
    """Coefficients by entries."""
    H: Floats
    """Assignments by coefficients by entries; zero at the entries that are not observed."""
    scope: GroupKernel
    """Each of these groups has its own coefficients, fitted to its own entries."""

    def residuals(self, outcomes: Floats) -> Floats:
        """Assignments by entries. `outcomes` is one row for all assignments, or one for each."""
        if self.scope.count == 1:
            return outcomes - np.vecdot(self.H, outcomes[..., None, :]) @ self.X
        coefficients = self.scope.apply(self.H * outcomes[..., None, :])
        return outcomes - (coefficients * self.X).sum(axis=1)


@dataclass(frozen=True)
class Sandwich:
    """The quadratic form (a∘e)ᵀK(a∘e). The kernel never links two groups of the fit's scope."""

    weights: Floats
    """a, as assignments by entries; zero at the entries that are not observed."""
    kernel: Kernel
    fit: Smoother | None
    """Without one, the outcomes stand in for residuals."""

    def values(self, outcomes: Floats) -> Floats:
        """The estimate under each assignment."""
        residuals = outcomes if self.fit is None else self.fit.residuals(outcomes)
        return self.kernel.square(self.weights * residuals)

    def terms(self) -> list[Term]:
        """Q, as a sum of terms."""
        a = self.weights[:, None]
        terms = [Term(self.kernel, a, a)]
        if self.fit is None:
            return terms
        X = self.fit.X
        XG = a * self.kernel.apply(a * X)
        if self.fit.scope.count == 1:
            pulled_back = (XG @ X.T) @ self.fit.H
        else:
            meat = self.fit.scope.apply(XG[:, :, None] * X)
            pulled_back = (meat * self.fit.H[:, None]).sum(axis=2)
        return [*terms, Term(self.fit.scope, pulled_back - 2 * XG, self.fit.H)]
