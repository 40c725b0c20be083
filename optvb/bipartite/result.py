"""What an ERL result rests on, in numbers and in words."""

from dataclasses import dataclass

from designs.errors import counted
from optvb.certificate import Certificate
from optvb.inference.result import Result

_ADJUSTED = (
    "The variance is linearized, assuming that each outcome is a linear function of its exposure. "
    "It is exact to first order if all units have the same slope. If their slopes differ it is no "
    "proven bound: it can fall short where they differ far more than the outcomes' levels do."
)


@dataclass(frozen=True, kw_only=True)
class ErlCertificate(Certificate):
    """Where the exposures' moments came from, and which terms of the variance are only bounded."""

    pairs: int = 0
    """The pairs of outcome units whose exposures may be dependent. No other pair is visited."""
    degenerate_units: int = 0
    """Outcome units whose exposure takes only two values."""
    degenerate_pairs: int = 0
    """Pairs whose two exposures, and the product of those, are linearly dependent."""
    fragile_terms: int = 0
    """Nearly degenerate units and pairs that take the fallback in the standard error alone."""

    def in_words(self) -> list[str]:
        if self.linearized:
            return [_ADJUSTED, *self.basis_in_words(), *self.notes]
        fallback = self.degenerate_units or self.degenerate_pairs
        claim = "conservative" if fallback else "unbiased"
        lines = [
            f"The variance estimate is {claim}, and the estimate of the effect is unbiased, "
            "assuming a linear response: that each outcome is a linear function of its exposure.",
            f"{counted(self.degenerate_units, 'degenerate unit')} and "
            f"{counted(self.degenerate_pairs, 'degenerate pair')} took the conservative fallback; "
            f"{counted(self.pairs, 'pair')} of outcome units entered the variance.",
        ]
        return [*lines, *self._fragility_in_words(), *self.basis_in_words(), *self.notes]

    def _fragility_in_words(self) -> list[str]:
        if not self.fragile_terms:
            return []
        return [
            "This design makes the variance estimate noisy, through "
            f"{counted(self.fragile_terms, 'nearly degenerate term')}. The standard error uses the "
            "conservative fallback for those too, so it is not that estimate's square root."
        ]

    def basis_in_words(self) -> list[str]:
        if self.draws:
            claim = "that" if self.linearized else "unbiasedness"
            return [
                f"The exposure moments are simulated from {self.draws:,} draws, so {claim} "
                "holds only up to simulation error.",
                *self.seed_in_words(),
            ]
        source = "in closed form" if self.method == "closed_form" else f"by {self.method}"
        return [f"The exposure moments are exact, {source}."]


@dataclass(frozen=True, kw_only=True, repr=False)
class ErlResult(Result):
    """A `Result` of `erl`. Its `counts` are those of the diversion units in each arm."""

    certificate: ErlCertificate
    coverage_caveat = "The interval is asymptotic: it needs many clusters, none of them dominant."

    @property
    def method_in_words(self) -> str:
        adjusted = "adjusted " * (self.estimator == "adjusted")
        return f"the {adjusted}exposure-reweighted linear estimator"

    def footnotes(self) -> list[str]:
        assumed = "Each outcome is assumed to be a linear function of its exposure."
        proved = self.certificate
        grounds = [*proved._fragility_in_words(), *proved.basis_in_words()]
        if self.adjustment_in_words:
            return [
                self.adjustment_in_words,
                _ADJUSTED,
                *grounds,
                self.coverage_caveat,
                *proved.notes,
            ]
        return [assumed, *grounds, self.coverage_caveat, *proved.notes]
