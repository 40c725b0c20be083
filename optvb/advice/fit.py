"""Checks of a working model's fit to one assignment, which run for each subgroup.

Each takes the estimator, the entries that were seen, their outcomes, and the fit's diagnostics.
"""

import numpy as np

from designs.arrays import Floats, Ints
from designs.errors import counted, listing
from optvb.advice import Advice, Stage
from optvb.estimators.base import Draws, Flaws
from optvb.estimators.model import WorkingModel

FIT = Stage()

_HIGH_LEVERAGE = 0.99


@FIT.check("treatment_covariate")
def treatment_covariate(model: WorkingModel, draws: Draws, y: Floats, flaws: Flaws) -> Advice:
    """A covariate is constant within each exposure."""
    if model.basis and flaws.lost.size and (determined := _determined(model, draws)).size:
        names = listing([model.basis.columns[j] for j in determined])
        yield (
            f"Covariate {names} is collinear with the treatment: it is constant within each "
            "exposure. It gets no slope, so the fit is that of the other covariates. Leave it "
            "out, and use only what was fixed before the assignment."
        )


@FIT.check("lost_slope")
def lost_slope(model: WorkingModel, draws: Draws, y: Floats, flaws: Flaws) -> Advice:
    """More slopes cannot be fitted than those of the covariates that the treatment determines."""
    estimand = draws.estimand
    each = 1 if model.shared else len(draws.indicators)
    if flaws.lost.size and len(flaws.lost) > each * len(_determined(model, draws)):
        yield (
            f"Within {model.culprits(estimand, flaws.lost)} collinear or constant: "
            "too few units are there, a category is absent there, or the treatment determines it. "
            "Such a slope cannot be fitted and is set to zero, which can bias the estimate. Use "
            "fewer covariates, or merge rare categories."
        )


@FIT.check("high_leverage")
def high_leverage(model: WorkingModel, draws: Draws, y: Floats, flaws: Flaws) -> Advice:
    """The model fits some outcomes exactly."""
    estimand = draws.estimand
    if (high := np.sort(draws.covered[flaws.leverage > _HIGH_LEVERAGE])).size:
        yield (
            f"The leverage is near one for {counted(len(high), 'unit')}: "
            f"{estimand.names(high)}. The model fits such an outcome exactly, so the standard "
            "error cannot see how it varies. Use fewer covariates, merge rare categories, or "
            "transform extreme values."
        )


@FIT.check("separation")
def separation(model: WorkingModel, draws: Draws, y: Floats, flaws: Flaws) -> Advice:
    """A logistic model predicts some outcomes perfectly."""
    if flaws.divergence is None or not flaws.divergence.any():
        return
    levels = zip(draws.estimand.contrast, draws.indicators, strict=True)
    alike = [level for level, own in levels if not np.ptp(y[own])]
    slopes = flaws.divergence[:, len(draws.indicators) :]
    cause = (
        f"all outcomes of exposure {listing(alike)} are the same"
        if alike or model.basis is None
        else f"within {model.culprits(draws.estimand, slopes)} enough to predict some outcomes "
        "perfectly"
    )
    yield (
        f"The logistic model meets separation: {cause}. Its likelihood has no maximum, so a "
        "ridge keeps the coefficients finite. The standard error may be too small. Use fewer "
        f"covariates, or {model.linear_instead}."
    )


def _determined(model: WorkingModel, draws: Draws) -> Ints:
    """The covariates that vary, but not within any exposure."""
    assert model.basis is not None
    # The standardized columns, from the regressors that were made of them.
    columns = np.linalg.pinv(model.basis.loadings) @ model.basis.values[:, draws.covered]
    spread = np.max([np.ptp(columns[:, own], axis=1) for own in draws.indicators], axis=0)
    return np.flatnonzero((spread < 1e-7) & (np.ptp(columns, axis=1) > 1e-5))
