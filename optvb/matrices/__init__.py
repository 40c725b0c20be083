"""Symmetric matrices in compact forms, all of which behave like arrays."""

from optvb.matrices.base import Matrix
from optvb.matrices.checks import as_symmetric, require_semidefinite
from optvb.matrices.components import ComponentMatrix
from optvb.matrices.form import Form
from optvb.matrices.layout import Layout

__all__ = ["ComponentMatrix", "Form", "Layout", "Matrix", "as_symmetric", "require_semidefinite"]
