"""What is known about a problem's covariance, and what was verified about a bound."""

from dataclasses import dataclass

from designs.errors import counted
from designs.messages import Message, option
from optvb.solvers.verify import SLACK_TOLERANCE


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """Where the covariance A came from. `Certificate` describes the fields."""

    method: str
    linearized: bool = False
    draws: int | None = None
    seed: int | None = None
    spectral_error: float | None = None
    margin: float = 0.0
    unseen_pairs: int = 0
    undefined_probability: float = 0.0
    unbalanced: bool = False

    @property
    def basis(self) -> str:
        """The weakest thing that A rests on: "exact", "linearized" or "simulated"."""
        return "simulated" if self.draws else "linearized" if self.linearized else "exact"

    def basis_in_words(self) -> list[str]:
        source = {"given": "as given", "closed_form": "in closed form"}.get(self.method)
        source = source or f"by {self.method}"
        lines = [f"The covariance is {self.basis}, {source}."] if self.basis == "exact" else []
        if self.linearized:
            lines.append(
                f"The covariance is linearized: it is that of the estimator's limiting weights, "
                f"{source}, so it approximates the estimator's own in large samples."
            )
        if self.unbalanced:
            lines.append(
                "It is computed without the design's balancing, which in large samples does not "
                "affect an estimator that adjusts for the balanced covariates."
            )
        if self.draws and self.spectral_error is None:
            lines.append(f"The covariance is simulated from {self.draws:,} draws.")
        elif self.draws:
            margin = option("margin", True, "Problem(margin=True)")
            lines.append(
                Message(
                    f"The covariance is simulated from {self.draws:,} draws, and the bound is "
                    "proved only for that matrix. Its spectral error is estimated as at most "
                    f"{self.spectral_error:.2g} times its diagonal. "
                    f"{'A margin' if self.margin else margin} covers it.",
                    kind="simulated",
                )
            )
        lines += self.seed_in_words()
        if self.unseen_pairs:
            lines.append(
                f"Taken as unobservable because no draw showed them, whether they are impossible "
                f"or only rare: {counted(self.unseen_pairs, 'pair')}."
            )
        if self.undefined_probability:
            lines.append(
                "All is conditional on the estimator being defined, which leaves out assignments "
                f"of probability {self.undefined_probability:.3g}."
            )
        return lines

    def seed_in_words(self) -> list[str]:
        if self.seed is None:
            return []
        # As text, so that no digit is rounded away.
        seed = option("rng", str(self.seed), f"rng={self.seed}")
        return [Message(f"To repeat the simulation, pass {seed}.", kind="seed")]


@dataclass(frozen=True, kw_only=True)
class Certificate(Provenance):
    """What was checked about a bound, and what its covariance rests on. Print it for sentences.

    The checks are made on the very matrix that the bound holds. The properties `valid` and `basis`
    sum them up.

    Attributes
    ----------
    violation : str or None
        Why the bound is invalid, if it is.
    objective, solver : str or None
        What was minimized, and by which solver. Both are None if the bound was not optimized.
    gap : float or None
        A proven limit on the distance from the optimum, (f(B) − optimum) / (f(B) − f(A)) for the
        objective f. It concerns how tight the bound is, and never its validity.
    residual : float or None
        The solver's largest error on an unobservable pair, relative to the diagonal of B. It was
        absorbed into the slack, so that the bound is valid.
    admissible : bool or None
        True if no valid bound is smaller for all outcomes, and None if that is not known.
    notes : tuple of str
        Whatever qualifies the above.
    method : {"closed_form", "enumeration", "simulation", "given"}
        How the covariance A was computed.
    linearized : bool
        Whether A is a large-sample approximation: the covariance of the fixed weights that the
        estimator's own weights approach.
    draws, seed : int or None
        The number of simulated assignments, and the `rng=` that repeats the simulation.
    spectral_error : float or None
        A cautious estimate of a simulated A's error in the operator norm, with A scaled to a unit
        diagonal.
    margin : float
        The multiple of its own diagonal that was added to a simulated A, to cover that error.
    unseen_pairs : int
        How many pairs count as unobservable only because no simulated assignment showed them.
    undefined_probability : float
        The chance that the estimator is undefined, as when an arm is empty. The analysis is
        conditional on its being defined.
    unbalanced : bool
        Whether A is that of the design without its balancing, whose covariates are adjusted for.
    """

    violation: str | None
    objective: str | None = None
    solver: str | None = None
    gap: float | None = None
    residual: float | None = None
    admissible: bool | None = None
    notes: tuple[str, ...] = ()

    @property
    def valid(self) -> bool:
        """Whether B is exactly zero on Ω, and B − A is positive semidefinite."""
        return self.violation is None

    def __str__(self) -> str:
        return "\n".join(self.in_words())

    @property
    def optimality_in_words(self) -> str:
        how = f"to a proven gap of {self.gap:.1e}" if self.gap else "exactly"
        return f"minimizes {self.objective} {how}"

    def in_words(self) -> list[str]:
        lines = [
            f"Not a valid bound: {self.violation}."
            if self.violation
            else "The bound is valid: exactly zero on unobservable pairs, with a slack that is "
            f"positive semidefinite to {SLACK_TOLERANCE:.0e}."
        ]
        if self.gap is not None:
            lines.append(
                f"It {self.optimality_in_words} ({self.solver} solver)"
                f"{', and is admissible' if self.admissible else ''}."
            )
        elif self.admissible:
            lines.append("It is admissible.")
        return [*lines, *self.notes, *self.basis_in_words()]
