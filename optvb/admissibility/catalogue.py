"""Variance estimators from the literature, by name.

Each is ZᵀKZ for scores Z that are linear in the outcomes. Applied to one column of outcomes that is
the estimate, and applied to the identity it is the estimator's quadratic form.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from designs.arrays import Floats, Ints
from designs.errors import InputError, listing
from designs.exposures.network import NetworkExposure
from designs.inputs import Groups, as_choice, as_count
from optvb.estimators.base import Draws
from optvb.estimators.regression import Regression
from optvb.problem.experiment import Experiment

BY_BOUND = ("aronow_samii", "horvitz_thompson")
"""These are the unbiased estimates of a matrix: Aronow and Samii's, and A without its part on Ω."""
SANDWICHES = ("hc0", "hc1", "hc2", "hc3", "cr0", "cr1", "cr2", "network_hac")
"""These follow from any regression's residuals. The other forms know nothing of covariates."""
_EXACT_FIT = 1e-10


class Layouts:
    """What the estimators need of an experiment besides the assignment, over all n units."""

    def __init__(self, experiment: Experiment, bandwidth: int) -> None:
        self.experiment, self.bandwidth = experiment, bandwidth

    @cached_property
    def blocks(self) -> Groups:
        if self.experiment.design.blocks is None:
            raise InputError("It needs a design with blocks or pairs.")
        return Groups.parse(self.experiment.design.blocks, "blocks")

    @cached_property
    def clusters(self) -> Ints:
        codes = self.experiment.clusters
        return np.arange(self.experiment.design.n) if codes is None else codes

    @cached_property
    def near(self) -> sparse.csr_array:
        """Ones for the pairs of units within the bandwidth, in either direction of the edges."""
        if not isinstance(exposure := self.experiment.exposure, NetworkExposure):
            raise InputError("It needs a network, from a mapping such as NeighborExposure.")
        near = sparse.eye_array(self.experiment.design.n, format="csr")
        for _ in range(self.bandwidth):
            near = (near + near @ (exposure._adjacency + exposure._adjacency.T)).sign()
        return near


@dataclass(frozen=True)
class Sample:
    """The units that got a contrasted exposure in one assignment."""

    layouts: Layouts
    units: Ints
    groups: Ints
    """Each one's exposure, as a position in the contrast."""
    weights: Floats

    @property
    def coefficients(self) -> Floats:
        return self.layouts.experiment.estimand.coefficients

    @cached_property
    def smoother(self) -> tuple[Floats, Floats]:
        """X and H, such that the estimator's fitted values are XᵀHy."""
        estimator, estimand = self.layouts.experiment.estimator, self.layouts.experiment.estimand
        if isinstance(estimator, Regression):
            covered = np.searchsorted(estimand.units, self.units)
            entries = self.groups * len(estimand.units) + covered
            _, X, H = estimator.smoother(Draws(estimand, entries, np.ones((1, len(entries)), bool)))
            return X, H[0]
        X = np.eye(len(self.coefficients))[:, self.groups]
        return X, X * self.weights / np.bincount(self.groups, self.weights)[self.groups]

    @cached_property
    def leverage(self) -> Floats:
        return np.einsum("ij,ij->j", *self.smoother)

    @property
    def parameters(self) -> int:
        return max(round(self.leverage.sum()), len(self.coefficients))

    def residuals(self, Y: Floats) -> Floats:
        X, H = self.smoother
        return Y - X.T @ (H @ Y)

    def require_two(self, members: Ints, noun: str) -> None:
        if any(len(set(members[self.groups == k])) < 2 for k in range(len(self.coefficients))):
            raise InputError(f"It needs at least two {noun}s in each contrasted exposure.")


def _sums(codes: Ints, Y: Floats) -> Floats:
    totals = np.zeros((codes.max(initial=0) + 1, Y.shape[1]))
    np.add.at(totals, codes, Y)
    return totals


def _square(Z: Floats, weights: Floats | float = 1.0) -> Floats:
    return Z.T @ (np.reshape(weights, (-1, 1)) * Z)


def _heteroskedastic(kind: int, sample: Sample, Y: Floats) -> Floats:
    count, means = len(Y), sample.parameters
    if kind >= 2 or (kind == 1 and count <= means):
        sample.require_two(sample.units, "unit")
        if sample.leverage.max() > 1 - _EXACT_FIT:
            raise InputError("It needs every leverage to be below one.")
    factor = count / (count - means) if kind == 1 else (1 - sample.leverage) ** -max(kind - 1, 0)
    return _square(sample.residuals(Y), sample.weights**2 * factor)


def _cluster_robust(kind: int, sample: Sample, Y: Floats) -> Floats:
    codes = np.unique(sample.layouts.clusters[sample.units], return_inverse=True)[1]
    weights, clusters = sample.weights.copy(), codes.max(initial=0) + 1
    if kind:
        sample.require_two(codes, "cluster")
    if kind == 2:  # undo the shrinkage that independent outcomes would show in each cluster
        X, H = sample.smoother
        spread = H @ H.T
        for members in np.split(np.argsort(codes), np.cumsum(np.bincount(codes))[:-1]):
            x, h = X[:, members], H[:, members]
            shrunk = np.eye(len(members)) - x.T @ h - h.T @ x + x.T @ spread @ x
            values, vectors = np.linalg.eigh(shrunk)
            roots = np.sqrt(np.where(values > _EXACT_FIT, values, np.inf))
            weights[members] = vectors @ (vectors.T @ weights[members] / roots)
    scale = 1.0
    if kind == 1:
        scale = clusters / (clusters - 1) * (len(Y) - 1) / max(len(Y) - sample.parameters, 1)
    return _square(_sums(codes, weights[:, None] * sample.residuals(Y)), scale)


def _network_hac(sample: Sample, Y: Floats) -> Floats:
    Z = sample.weights[:, None] * sample.residuals(Y)
    return Z.T @ (sample.layouts.near[sample.units][:, sample.units] @ Z)


def _neyman(sample: Sample, Y: Floats) -> Floats:
    sample.require_two(sample.units, "unit")
    counts = np.bincount(sample.groups)
    centred = Y - (_sums(sample.groups, Y) / counts[:, None])[sample.groups]
    return _square(centred, (sample.coefficients**2 / counts / (counts - 1))[sample.groups])


class _Blocks:
    """The cells of blocks by exposures, and each block's effect estimate."""

    def __init__(self, sample: Sample, Y: Floats) -> None:
        groups, covered = sample.layouts.blocks, sample.layouts.experiment.estimand.units
        used, self.sizes = np.unique(groups.codes[covered], return_counts=True)
        self.names, self.n, self.c = groups.names[used], len(covered), sample.coefficients
        self.block, self.group = np.searchsorted(used, groups.codes[sample.units]), sample.groups
        cell = self.block * len(self.c) + self.group
        self.counts = np.bincount(cell, minlength=len(used) * len(self.c)).reshape(len(used), -1)
        if (empty := (self.counts == 0).any(axis=1)).any():
            raise InputError(
                f"It needs every contrasted exposure in block {listing(self.names[empty])}."
            )
        means = _sums(cell, Y) / self.counts.reshape(-1, 1)
        self.centred = Y - means[cell]
        self.effects = np.einsum("e,bem->bm", self.c, means.reshape(len(used), len(self.c), -1))
        self.small = (self.counts < 2).any(axis=1)

    def within(self) -> Floats:
        """Neyman's estimator over the blocks that are not small."""
        shares = (self.sizes / self.n * ~self.small)[:, None] * self.c
        weights = shares**2 / np.maximum(self.counts * (self.counts - 1), 1)
        return _square(self.centred, weights[self.block, self.group])

    def between(self, chosen: Any) -> Floats:
        """The matched-pairs estimator over some blocks of one size."""
        effects, share = self.effects[chosen], self.sizes[chosen].sum() / self.n
        if (count := len(effects)) < 2:
            raise InputError(
                f"It needs another small block of the size of {listing(self.names[chosen])}."
            )
        return _square(effects - effects.mean(axis=0), share**2 / count / (count - 1))


def _blocked_neyman(sample: Sample, Y: Floats) -> Floats:
    blocks = _Blocks(sample, Y)
    if blocks.small.any():
        raise InputError(
            f"It needs two units in each exposure of block {listing(blocks.names[blocks.small])}."
        )
    return blocks.within()


def _paired(sample: Sample, Y: Floats) -> Floats:
    blocks = _Blocks(sample, Y)
    if np.ptp(blocks.sizes):
        raise InputError("It needs pairs, or blocks that all have one size.")
    return blocks.between(blocks.sizes > 0)


def _grouped(sample: Sample, Y: Floats) -> Floats:
    blocks = _Blocks(sample, Y)
    sizes = np.unique(blocks.sizes[blocks.small])
    return sum((blocks.between(blocks.small & (blocks.sizes == s)) for s in sizes), blocks.within())


def _pooled(sample: Sample, Y: Floats) -> Floats:
    blocks = _Blocks(sample, Y)
    sizes, effects = blocks.sizes[blocks.small], blocks.effects[blocks.small]
    if not (total := sizes.sum()):
        return blocks.within()
    if 2 * sizes.max() >= total:
        raise InputError("It needs each small block to hold under half of the small blocks' units.")
    weights = sizes**2 / (total - 2 * sizes)
    weights *= (total / blocks.n) ** 2 / (total + weights.sum())
    return blocks.within() + _square(effects - sizes @ effects / total, weights)


FORMS: dict[str, Callable[[Sample, Floats], Floats]] = {
    "neyman": _neyman,
    **{f"hc{kind}": partial(_heteroskedastic, kind) for kind in range(4)},
    **{f"cr{kind}": partial(_cluster_robust, kind) for kind in range(3)},
    "paired": _paired,
    "blocked_neyman": _blocked_neyman,
    "pashley_miratrix_grouped": _grouped,
    "pashley_miratrix_pooled": _pooled,
    "network_hac": _network_hac,
}
NAMES = (*FORMS, *BY_BOUND)


def parse(name: Any, bandwidth: Any) -> tuple[str, int]:
    return as_choice(name, "variance estimator", NAMES), as_count(bandwidth, "bandwidth")
