"""Checks of an estimate in a bipartite experiment. Its certificate repeats what they find."""

from dataclasses import dataclass

from optvb.advice import Advice, Stage
from optvb.inference.estimate import FEW_DF, Uncertainty

MARKETPLACE = Stage()

_EVEN = 0.15
"""With chances this close to one half, it hardly matters if the arms' outcomes vary differently."""
_NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class Diagnostics:
    """What the checks need to know, besides the estimate and its uncertainty."""

    exposures: float
    """How many independent exposures those of the units amount to."""
    replaced: bool = False
    """Whether plain ERL's variance was negative even with its fragile terms bounded."""
    unreached: float = 0.0
    """The share of the estimand in units whose exposures the covariates all but determine."""
    unevenness: float = 0.0
    """How far the mean exposures are from one half, if the variance does not allow for that."""


@MARKETPLACE.check("bipartite_caveat")
def caveats(design_caveat: str | None, found: Uncertainty, seen: Diagnostics) -> Advice:
    """All of them have this one kind, by which programs select them."""
    if design_caveat:
        yield design_caveat
    if seen.replaced:
        yield (
            "The variance estimate is negative, as can happen when clusters are few or exposures "
            "are nearly degenerate. The standard error comes instead from the units' squared "
            "terms, weighted by their exposures' correlations, which is usually cautious."
        )
    elif found.raw < 0:
        yield (
            "The variance estimate is negative, as can happen when exposures are nearly "
            "degenerate. The standard error bounds those terms instead, so it is not affected."
        )
    if seen.unreached > _NEGLIGIBLE:
        yield (
            f"The covariates all but determine the exposures of {seen.unreached:.0%} of the units, "
            "whose effects therefore hardly count. Merge rare categories, or use fewer covariates."
        )
    if seen.unevenness > _EVEN:
        yield (
            "The arms' chances are far from one half, and this design has no closed form. The "
            "standard error is then too small if the outcomes vary more under the rarer arm. Plain "
            "ERL's is not."
        )
    if not found.variance:
        yield "The standard error is zero. Do not read the interval or the p-value as certainty."
    elif seen.exposures < FEW_DF - 1e-4:
        yield (
            f"Few effective degrees of freedom: the exposures amount to {seen.exposures:.3g} "
            f"independent ones. Below {FEW_DF}, the interval's coverage can fall short. More "
            "clusters help, as from a larger phi."
        )
