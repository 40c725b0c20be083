"""Covariates as regressors: centred, uncorrelated, and without redundant columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from designs.arrays import Floats, Ints
from designs.covariates import Covariates, as_table
from designs.errors import InputError, counted, listing, show, warn
from designs.inputs import labels_of, match_labels
from designs.known import Columns
from designs.memory import require_memory
from designs.messages import option
from optvb.estimators.estimand import Estimand

_COLLINEAR = 1e-7
_INVOLVED = 1e-4
_MISSING = (
    f"Fill it in with {option('fill_missing', True, python='optvb.fill_missing(covariates)')}, "
    "which is valid for covariates measured before the assignment, or leave the column out."
)


@dataclass(frozen=True, eq=False)
class Basis:
    """Regressors with mean zero and identity covariance over the covered units."""

    values: Floats
    """Regressors by covered units."""
    loadings: Floats
    """Each regressor, a row, as a combination of the standardized `columns`."""
    columns: tuple[str, ...]
    kinship: Floats | None = None
    """The columns' correlations within each categorical covariate, and the identity elsewhere."""

    KNOWN: ClassVar[str] = "(design) "
    """How the names of the columns that the design brought begin. Those come first."""

    @classmethod
    def parse(
        cls, covariates: Any, estimand: Estimand, n: int, known: Sequence[Columns] = ()
    ) -> "Basis":
        """From the user's covariates, if any, and `known` columns over the covered units."""
        names = [
            f"{cls.KNOWN}{term.description}, column {j + 1}"
            for term in known
            for j in range(term.values.shape[1])
        ]
        rows = [term.values.T for term in known]
        sources = list(range(-len(names), 0))
        if covariates is not None:
            given, values, origins = _encoded(_covered_rows(covariates, estimand, n))
            sources += origins
            names += given
            rows.append(values)
        X = np.vstack(rows)
        varies = np.ptp(X, axis=1) > 1e-14 * np.abs(X).max(axis=1)
        idle = (name for name, kept in zip(names, varies, strict=True) if not kept)
        if constant := [name for name in idle if not name.startswith(cls.KNOWN)]:
            warn(
                f"Covariate {listing(constant)} is constant, so it is collinear with the intercept "
                "that every model has, and is left out. The estimate is the same without it.",
                kind="constant_covariate",
            )
        names, X = [name for name, kept in zip(names, varies, strict=True) if kept], X[varies]
        X /= np.abs(X).max(axis=1, keepdims=True)
        X -= X.mean(axis=1, keepdims=True)
        X /= X.std(axis=1, keepdims=True)
        loadings = _orthonormal(np.linalg.qr(X.T, mode="r") / np.sqrt(X.shape[1]), names)
        values = loadings @ X
        values -= values.mean(axis=1, keepdims=True)
        return cls(values, loadings, tuple(names), _kinship(X, np.array(sources)[varies]))

    @property
    def metric(self) -> Floats:
        """The size of some slopes as a quadratic form: the variances of the covariates' parts.

        A categorical covariate is one part, so the size does not depend on its reference category.
        """
        related = self.loadings if self.kinship is None else self.loadings @ self.kinship
        return related @ self.loadings.T

    @property
    def given(self) -> tuple[str, ...]:
        """The columns that the user brought."""
        return tuple(name for name in self.columns if not name.startswith(self.KNOWN))

    def involved(self, directions: Floats) -> list[str]:
        """The columns that make up some combinations of the regressors, given as rows."""
        sizes = np.abs(directions @ self.loadings).max(axis=0)
        return [self.columns[j] for j in np.flatnonzero(sizes > _INVOLVED * sizes.max(initial=0))]


def _covered_rows(covariates: Any, estimand: Estimand, n: int) -> pd.DataFrame:
    """Only these need values, so units left out of the estimand may lack them."""
    table, given = as_table(covariates), labels_of(covariates)
    if given is not None and estimand.labels is not None:
        table = table.iloc[match_labels(given, estimand.labels, "covariates")]
    elif len(table) != n:
        raise InputError(
            f"covariates has {counted(len(table), 'row')}, but there are {counted(n, 'unit')}. "
            "Give one row per unit."
        )
    labels = given if estimand.labels is None else estimand.labels
    return (table if labels is None else table.set_axis(labels)).iloc[estimand.units]


def _encoded(table: pd.DataFrame) -> tuple[list[str], Floats, list[int]]:
    """Names, columns by units, and their covariates. The first category is the reference."""
    names, rows = [], []
    sources = []
    for position, (name, column) in enumerate(table.items()):
        if column.dtype.kind == "O":
            require_memory(
                64.0 * len(column) * (count := column.nunique()),
                f"Covariate {show(name)}, with {count:,} categories,",
                "Leave it out, merge its categories, or convert it to numbers if it holds them.",
            )
        parsed = Covariates.parse(column.to_frame(), remedy=_MISSING)
        start = int(len(parsed.names) > 1)
        names += parsed.names[start:]
        rows.append(parsed.values.T[start:])
        sources += [position] * len(rows[-1])
    return names, np.vstack(rows), sources


def _kinship(X: Floats, sources: Ints) -> Floats | None:
    """The correlations of standardized columns that have one source, if any two have."""
    related = sources[:, None] == sources
    return related * (X @ X.T) / X.shape[1] if related.sum() > len(sources) else None


def _orthonormal(R: Floats, names: list[str]) -> Floats:
    """Gram–Schmidt on the unit columns of R, as loadings. It names the columns that add nothing."""
    size = len(names)
    vectors, loadings, rank = np.zeros((size, len(R))), np.zeros((size, size)), 0
    redundant: dict[str, Floats] = {}
    for name, vector, loading in zip(names, R.T, np.eye(size), strict=True):
        for _ in range(2):  # once more for what rounding left
            shares = vectors[:rank] @ vector
            vector, loading = vector - shares @ vectors[:rank], loading - shares @ loadings[:rank]
        if (length := np.linalg.norm(vector)) > _COLLINEAR:
            vectors[rank], loadings[rank], rank = vector / length, loading / length, rank + 1
        elif not names[np.argmax(np.abs(loading) > _INVOLVED)].startswith(Basis.KNOWN):
            redundant[name] = loading  # to repeat what the design knows is no mistake
    if redundant:
        first, loading = next(iter(redundant.items()))
        others = [names[j] for j in np.flatnonzero(np.abs(loading) > _INVOLVED)][:-1]
        warn(
            f"The covariates are collinear: {show(first)} is a combination of {listing(others)} "
            f"and the intercept. Left out: {listing(redundant)}. The estimate is the same "
            "without them.",
            kind="collinear_covariates",
        )
    return loadings[:rank]
