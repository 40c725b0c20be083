"""The rivals. Each maps one experiment's outcomes and assignment to an estimate and a half-width.

Regressions and their standard errors are statsmodels'. CR2, network HAC and Aronow–Samii, which it
lacks, come from optvb's catalogue, and the formulas for blocks are written out here.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import statsmodels.api as sm
from scipy.special import ndtri, stdtrit

import designs
import optvb
from designs.arrays import Floats, Ints
from optvb.admissibility import catalogue
from optvb.admissibility.catalogue.sample import AuditSetting, Entries, Sample
from optvb.admissibility.estimates import cr2_with_df

Method = Callable[[Floats, Ints], tuple[float, float]]


def interval(estimate: float, variance: float, df: float = np.inf) -> tuple[float, float]:
    critical = ndtri(0.975) if np.isinf(df) else stdtrit(df, 0.975)
    return estimate, critical * np.sqrt(max(variance, 0))


def _first(model: Any, kind: str, **options: Any) -> tuple[float, float]:
    """The first coefficient, with statsmodels' own t interval."""
    fit = model.fit(method="qr", cov_type=kind, cov_kwds=options, use_t=True)
    df = getattr(fit, "df_resid_inference", fit.df_resid)
    return interval(fit.params[0], fit.cov_params()[0, 0], df)


def indicators(groups: Ints) -> Floats:
    codes = np.unique(groups, return_inverse=True)[1]
    return np.eye(codes.max() + 1)[codes]


def hc2(controls: Floats, weights: Floats | None = None) -> Method:
    """Least squares on treatment and the controls. `weights` is units by arms."""

    def method(y: Floats, z: Ints) -> tuple[float, float]:
        root = np.ones(len(z)) if weights is None else np.sqrt(weights[np.arange(len(z)), z])
        return _first(sm.OLS(root * y, root[:, None] * np.c_[z, controls], hasconst=True), "HC2")

    return method


def lin(x: Floats) -> Method:
    x = x - x.mean(axis=0)
    return lambda y, z: hc2(np.c_[np.ones(len(x)), x, x * z[:, None]])(y, z)


def clustered(groups: Ints, sides: Callable[[Ints], Floats], controls: Any = None) -> Method:
    """Errors clustered by group. `sides` gives each unit 1, 0, or NaN to leave it out."""
    controls = np.ones((len(groups), 1)) if controls is None else controls

    def method(y: Floats, z: Ints) -> tuple[float, float]:
        kept = ~np.isnan(side := sides(z))
        model = sm.OLS(y[kept], np.c_[side, controls][kept], hasconst=True)
        return _first(model, "cluster", groups=groups[kept])

    return method


def within_groups(groups: Ints, sides: Callable[[Ints], Floats]) -> Method:
    """A level for each group, with clustered errors. As in fixest, the levels cost no df."""

    def method(y: Floats, z: Ints) -> tuple[float, float]:
        kept = ~np.isnan(side := sides(z))
        codes = np.unique(groups[kept], return_inverse=True)[1]
        left, right = (
            values - (np.bincount(codes, values) / np.bincount(codes))[codes]
            for values in (y[kept], side[kept])
        )
        return _first(sm.OLS(left, right, hasconst=False), "cluster", groups=codes)

    return method


def newey_west(lags: int, sides: Callable[[Ints], Floats], controls: Floats) -> Method:
    """For one series in order of time. Periods that are left out keep their place, as zeros."""

    def method(y: Floats, z: Ints) -> tuple[float, float]:
        kept = ~np.isnan(side := sides(z))
        X = np.c_[np.nan_to_num(side), controls] * kept[:, None]
        return _first(sm.OLS(y * kept, X, hasconst=True), "HAC", maxlags=lags)

    return method


def cr2(design: designs.Design) -> Method:
    """The difference in means, on Bell and McCaffrey's degrees of freedom."""
    problem = optvb.Problem(design)
    return lambda y, z: interval(y[z == 1].mean() - y[z == 0].mean(), *cr2_with_df(problem, y, z))


def network_hac(problem: optvb.Problem, name: str) -> Method:
    """Hájek's estimate, with a kernel over paths of up to two edges."""
    experiment = problem.experiment
    entries = Entries.single(AuditSetting(experiment), np.arange(len(problem.covariance)))

    def method(y: Floats, z: Ints) -> tuple[float, float]:
        sample = Sample(entries, z[None])
        shown = sample.seen[0] * y[entries.units]
        (sandwich,) = catalogue.FORMULAS[name](sample)
        return interval(sample.weights[0] @ shown, sandwich.values(shown)[0])

    return method


def _block_effects(blocks: Ints, y: Floats, z: Ints) -> tuple[Floats, Floats]:
    """Each block's difference in means, and its size."""
    means = np.bincount(2 * blocks + z, y) / np.bincount(2 * blocks + z)
    return means[1::2] - means[::2], np.bincount(blocks)


def neyman(blocks: Ints) -> Method:
    def method(y: Floats, z: Ints) -> tuple[float, float]:
        effects, sizes = _block_effects(blocks, y, z)
        counts = np.bincount(cells := 2 * blocks + z)
        squares = np.bincount(cells, (y - (np.bincount(cells, y) / counts)[cells]) ** 2)
        variance = np.repeat(sizes / len(y), 2) ** 2 @ (squares / counts / (counts - 1))
        return interval(sizes @ effects / len(y), variance, len(y) - len(counts))

    return method


def pashley_miratrix(blocks: Ints) -> Method:
    """Their pooled estimator for small blocks (2021). In pairs it is the paired t interval."""

    def method(y: Floats, z: Ints) -> tuple[float, float]:
        effects, sizes = _block_effects(blocks, y, z)
        estimate, weights = sizes @ effects / len(y), sizes**2 / (len(y) - 2 * sizes)
        variance = weights @ (effects - estimate) ** 2 / (len(y) + weights.sum())
        return interval(estimate, variance, len(sizes) - 1)

    return method


def imai_king_nall(blocks: Ints) -> Method:
    def method(y: Floats, z: Ints) -> tuple[float, float]:
        effects, sizes = _block_effects(blocks, y, z)
        parts = sizes * effects / len(y)
        return interval(parts.sum(), len(parts) * parts.var(ddof=1), len(parts) - 1)

    return method


def fogarty(pairs: Ints, x: Floats) -> Method:
    """The paired estimate, with the pairs' mean covariates taken out of its variance (2018)."""
    X = np.c_[np.ones(pairs.max() + 1), indicators(pairs).T @ x / 2]
    residual = np.eye(len(X)) - X @ np.linalg.pinv(X)

    def method(y: Floats, z: Ints) -> tuple[float, float]:
        effects = _block_effects(pairs, y, z)[0]
        scaled = effects / np.sqrt(residual.diagonal())
        variance = scaled @ residual @ scaled / len(X) ** 2
        return interval(effects.mean(), variance, len(X) - X.shape[1])

    return method
