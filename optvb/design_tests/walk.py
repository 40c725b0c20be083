"""The Gram–Schmidt Walk's own interval: an estimated ridge loss in a subgaussian tail bound.

With Σ the walk's covariance bound, the Horvitz–Thompson estimator is subgaussian with variance
μᵀΣμ / n², where μ is the mean of a = y(1) / p and b = y(0) / (1 − p). No unit shows both, so that
is bounded by (aᵀΣa + bᵀΣb) / 2n². Each term is the loss of a ridge regression,
aᵀΣa = min ‖a − Xβ‖² / φ + ‖β‖² / (1 − φ), and is estimated from one arm.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from designs.arrays import Floats, Ints
from designs.balancing.walk import GSW, SMALLEST_PHI
from designs.design import Design
from optvb.certificate import Certificate
from optvb.design_tests.significance import as_data
from optvb.errors import InputError, warn
from optvb.inference.result import Result, as_confidence_level


@dataclass(frozen=True, kw_only=True)
class WalkCertificate(Certificate):
    """The bound comes from a theorem, so there was no matrix to check."""

    def in_words(self) -> list[str]:
        return [
            "The ridge loss bounds the variance and the tails in any sample, by a theorem of "
            "Harshaw, Sävje, Spielman and Zhang (2024)."
        ]


@dataclass(frozen=True, kw_only=True, repr=False)
class WalkResult(Result):
    """A `Result` whose interval and p-value come from the tail bound 2·exp(−t² / 2)."""

    coverage_caveat = (
        "The interval is subgaussian: it needs no normal approximation, but it puts an estimate in "
        "place of the loss."
    )

    @property
    def p_value(self) -> float:
        return min(2 * math.exp(-self.statistic * self.statistic / 2), 1.0)

    def conf_int(self) -> tuple[float, float]:
        radius = math.sqrt(2 * math.log(2 / (1 - self.confidence_level))) * self.std_error
        return self.estimate - radius, self.estimate + radius

    def table_row(self) -> dict[str, Any]:
        return {name: value for name, value in super().table_row().items() if name != "df"}

    def footnotes(self) -> list[str]:
        return [str(self.certificate), self.coverage_caveat]


def analyze_walk(
    outcome: Any, assignment: Any, design: Design, *, confidence_level: float = 0.95
) -> Result:
    """Analyse a Gram–Schmidt Walk as its authors do, with an interval from a tail bound.

    This needs no simulation and no n × n matrix, so it works at any size. But `analyze` with
    `estimator="adjusted"` usually gives a much narrower interval.

    Parameters
    ----------
    outcome : array_like or Series
        Each unit's observed outcome.
    assignment : array_like or Series
        Each unit's arm.
    design : designs.GSW or designs.Clustered
        A walk without `balanced=True`, over units or over clusters.
    confidence_level : float, default 0.95
        The level of the interval.

    Returns
    -------
    Result
        The Horvitz–Thompson estimate, with a subgaussian interval and p-value.
    """
    level = as_confidence_level(confidence_level)
    y, z, name = as_data(outcome, assignment, design)
    walk, member = _walk_of(design)
    walk.require_guarantees()
    totals, treated = np.bincount(member, y), np.bincount(member, z) > 0
    phi = max(walk.phi, SMALLEST_PHI)
    X = np.multiply(*walk.singular_axes) * math.sqrt((1 - phi) / phi)
    effect = loss = 0.0
    for sign, arm, chances in ((1, treated, walk.p), (-1, ~treated, 1 - walk.p)):
        weighted = totals[arm] / chances[arm]
        effect += sign * weighted.sum() / design.n
        loss += _ridge_loss(X[arm], weighted, chances[arm]) / phi
    if not loss:
        warn(
            "The standard error is zero, because every observed outcome is. Do not read the "
            "interval or the p-value as certainty.",
            kind="zero_variance",
        )
    variance = loss / (2 * design.n**2)
    return WalkResult(
        estimate=float(effect),
        variance=variance,
        std_error=math.sqrt(variance),
        df=math.inf,
        confidence_level=level,
        term="1 - 0",
        outcome=name,
        estimator="Horvitz–Thompson",
        bound="ridge-loss",
        counts=dict(enumerate(np.bincount(z, minlength=2).tolist())),
        certificate=WalkCertificate(method="closed_form", violation=None),
    )


def _walk_of(design: Design) -> tuple[GSW, Ints]:
    """The walk, and the unit of it that each of the design's units follows."""
    member = np.arange(design.n)
    while grouping := design.structure.grouping:
        member = grouping.groups.codes[member]
        design = grouping.design
    if not isinstance(design, GSW):
        raise InputError(
            f"analyze_walk needs a GSW design, clustered or not, and this is {design}. Use analyze."
        )
    return design, member


def _ridge_loss(X: Floats, y: Floats, chances: Floats) -> float:
    """From one arm, an estimate of min ‖y − Xβ‖² + ‖β‖² over all units that errs upward.

    Any β that does not depend on a unit overstates the minimum, whereas one fitted to it would
    understate it. So each residual comes from the fit without its unit.
    """
    if not X.size:
        return float(y @ (y / chances))
    roots = chances**-0.5
    axes, lengths, _ = np.linalg.svd(X * roots[:, None], full_matrices=False)
    along, kept = (y * roots) @ axes, 1 / (1 + lengths**2)
    residuals, unexplained = axes @ (kept * along), axes**2 @ kept
    if len(lengths) < len(y):
        residuals += y * roots - axes @ along
        unexplained += np.maximum(1 - np.sum(axes**2, axis=1), 0)
    return float(np.sum((residuals / unexplained) ** 2) + np.sum((lengths * kept * along) ** 2))
