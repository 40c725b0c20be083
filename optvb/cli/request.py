"""The options of a command, with their defaults."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from designs.errors import InputError


@dataclass(frozen=True)
class Request:
    """One field for each flag, under its name. None leaves the choice to the library."""

    given: frozenset[str] = field(default_factory=frozenset)
    """The fields that the user set."""

    # Files, and how to read them.
    units: Path | None = None
    id: str = "id"
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    edges: Path | None = None
    edge_sheet: str | None = None
    bipartite: bool = False
    weight: str | None = None
    assignment: Path | None = None
    design: Path | None = None
    bound: Path | None = None
    out: Path | None = None
    record: Path | None = None
    force: bool = False

    # Columns.
    outcome: tuple[str, ...] = ()
    treatment: str | None = None
    block: str | None = None
    cluster: str | None = None
    subset: str | None = None
    covariates: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    fill_missing: bool = False

    # The design.
    method: str | None = None
    p: float | None = None
    treated: int | None = None
    arms: tuple[str, ...] = ()
    shares: tuple[str, ...] = ()
    phi: float | str | None = None
    balanced: bool | None = None
    kernel: str | None = None
    strategy: str | None = None
    scale: str | None = None
    caliper: float | None = None
    pool_leftover: bool = False
    block_size: int | None = None
    bins: int | None = None
    acceptance: float | None = None
    max_size: int | None = None
    max_degree: int | None = None

    # The question, and the bound.
    contrast: tuple[tuple[str, str], ...] = ()
    exposure: str = "neighbor"
    cuts: tuple[float, ...] = ()
    drop_unexposable: bool = False
    min_probability: float | None = None
    estimator: str = "hajek"
    variance: str | None = None
    draws: int | None = None
    margin: bool | None = None
    min_joint: float | None = None
    objective: str = "frobenius"
    solver: str | None = None
    time_limit: float | None = None
    confidence_level: float = 0.95
    adjust: str | None = None

    seed: int | None = None
    jobs: int | None = None
    scheduler: str | None = None
    json: bool = False

    def arguments(self, *names: str, **renamed: str) -> dict[str, Any]:
        """Keyword arguments for the library, from those of these fields that the user set."""
        fields = {name: name for name in names} | renamed
        return {key: getattr(self, name) for key, name in fields.items() if name in self.given}

    def id_column(self, recorded: str) -> str:
        """Without --id, the one that a saved file's ids came from, as another may look alike."""
        return self.id if "id" in self.given else recorded

    @property
    def workers(self) -> dict[str, Any]:
        return self.arguments(n_jobs="jobs", client="scheduler")

    @property
    def wants_table(self) -> bool:
        """Whether results are reported together, one a row."""
        return len(self.outcome) > 1 or len(self.contrast) > 1 or self.adjust is not None

    def refuse(self, names: Iterable[str], reason: str) -> None:
        """A flag that would have no effect is an error."""
        if unused := [flag(name) for name in dict.fromkeys(names) if name in self.given]:
            raise InputError(f"Leave out {', '.join(unused)}: {reason}.")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
