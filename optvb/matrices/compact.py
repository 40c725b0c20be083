"""The storages that are smaller than dense blocks, and fall back on them."""

from designs.arrays import Bools, Floats
from optvb.matrices.base import Flaw, Matrix
from optvb.matrices.components import ComponentMatrix
from optvb.matrices.form import Form


class CompactMatrix(Matrix):
    """Whatever a subclass has no shortcut for runs on dense blocks, if those fit in memory."""

    def rare_pairs(self, threshold: float) -> Matrix:
        return ComponentMatrix.from_matrix(self).rare_pairs(threshold)

    def young_bound(self, unobservable: Matrix, roots: Floats) -> Matrix:
        return ComponentMatrix.from_matrix(self).young_bound(unobservable, roots)

    def slack_over(self, covariance: Matrix) -> Matrix:
        return ComponentMatrix.from_matrix(self).slack_over(covariance)

    def why_invalid(self, covariance: Matrix, unobservable: Matrix) -> Flaw | None:
        return ComponentMatrix.from_matrix(self).why_invalid(covariance, unobservable)

    def quadratic_form(self, observed: Bools, joint: Matrix) -> Form:
        return ComponentMatrix.from_matrix(self).quadratic_form(observed, joint)

    def squares_over(self, joint: Matrix) -> float:
        return ComponentMatrix.from_matrix(self).squares_over(joint)
