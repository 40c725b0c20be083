"""Pictures. Each function draws on `ax`, or on a new pyplot figure, and returns the axes.

Shape, line style or darkness carries every distinction, so colour is only an aid.
"""

from optvb.plots.audits import ratios, verdicts
from optvb.plots.balance import frontier
from optvb.plots.estimates import coverage, intervals
from optvb.plots.matrices import pattern, spectra
from optvb.plots.network import exposures

__all__ = [
    "coverage",
    "exposures",
    "frontier",
    "intervals",
    "pattern",
    "ratios",
    "spectra",
    "verdicts",
]
