"""Every option, written once: its name, default, value, help, and the commands that take it."""

# Each field of `TableRequest` is declared by a call that returns a `dataclasses.field`.
# ruff: noqa: RUF009

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from designs.errors import InputError
from designs.messages import option
from optvb.catalogue import DESIGNS, EXPOSURES
from optvb.tabular import values
from optvb.tabular.values import (
    COLUMN,
    COLUMNS,
    COUNT,
    CROSSED,
    FILE,
    FRACTION,
    NAME,
    NAMES,
    NEW_PATH,
    NUMBER,
    POSITIVE,
    SWITCH,
    Held,
    Value,
    choice,
)

if TYPE_CHECKING:
    from optvb.io.table import Table


@dataclass(frozen=True)
class Section:
    """Options that the help shows together, and the commands that take them."""

    title: str
    commands: str

    @property
    def names(self) -> list[str]:
        return [name for name, row in OPTIONS.items() if row.section == self]


MAIN = Section("Options", "analyze")
PLANNING = Section("What to plan for", "plan")
DESIGN = Section("Design", "plan assign bound analyze")
ARMS = Section("Arms", "plan assign bound")
ESTIMAND = Section("What to estimate", "plan bound analyze")
QUESTIONS = Section("Further questions", "plan analyze")
COVARIATES = Section("Covariates", "plan assign bound analyze")
BOUNDING = Section("The bound", "plan bound analyze")
SIMULATION = Section("Designs that need simulation", "plan bound analyze")
TUNING = Section("Options of the methods", "plan assign")
BIPARTITE = Section("Bipartite experiments", "plan assign analyze")
WORKERS = Section("Workers", "plan bound analyze audit")
READING = Section("Reading files", "plan assign bound analyze")
OUTPUT = Section("Output", "plan assign bound")


@dataclass(frozen=True)
class Option:
    """One row of the table of options."""

    default: Any
    section: Section
    value: Value
    help: str | Mapping[str, str]
    """One text, or a text for each command."""
    commands: list[str]
    library: str | None
    """What the library's messages call it, as "keyword" or "keyword:value", if that differs."""
    defaults: Mapping[str, Any]
    """The commands that have a default of their own."""

    def default_for(self, command: str) -> Any:
        return self.defaults.get(command, self.default)

    def help_for(self, command: str) -> str:
        return self.help if isinstance(self.help, str) else self.help[command]


def _row(
    default: Any,
    section: Section,
    value: Value,
    help: str | Mapping[str, str],
    *,
    commands: str | None = None,
    library: str | None = None,
    **defaults: Any,
) -> Any:
    takers = (commands or section.commands).split()
    row = Option(default, section, value, help, takers, library, defaults)
    return field(default=default, metadata={"row": row})


@dataclass(frozen=True)
class TableRequest:
    """What the user asked for. An option that is None leaves the choice to the library."""

    given: frozenset[str] = frozenset()
    """The options that the user set."""
    units: "Path | Table | None" = None
    """The table with a row for each unit."""
    study: Path | None = None
    """The file that describes a batch of audits."""
    constraints: Any = None
    progress: bool = True
    """These two are keywords of `optimize` that have no flag."""

    outcome: tuple[str, ...] = _row(
        (),
        MAIN,
        values.COLUMN_LIST,
        {
            "analyze": "Columns of outcomes.",
            "plan": "The columns that will hold the outcomes, to register them.",
        },
        commands="plan analyze",
    )
    treatment: str | None = _row(
        None,
        MAIN,
        values.FACTORS,
        "Column of assigned arms. Several columns are the factors of a factorial.",
        commands="bound analyze",
    )
    bound: Path | Held | None = _row(
        None, MAIN, FILE, "What optvb bound wrote, in place of a design and a question."
    )
    plan: Path | Held | None = _row(
        None,
        MAIN,
        FILE,
        {
            "assign": "What optvb plan wrote. Its design is drawn.",
            "analyze": "A registered plan, to carry out. Every departure from it is listed.",
        },
        commands="assign analyze",
    )
    confidence_level: float = _row(
        0.95, MAIN, FRACTION, "Level of the intervals.", commands="plan analyze"
    )
    adjust: str | None = _row(
        None,
        MAIN,
        choice("holm bonferroni bh by"),
        "Allow for several outcomes or contrasts.",
        commands="plan analyze",
    )
    method: str | None = _row(
        None,
        MAIN,
        choice(" ".join(name for name, entry in DESIGNS.items() if entry.options)),
        {
            "plan": "The design, if it is not to be searched for.",
            "assign": f"The design. By default it is exposure with {option('edges')}, "
            f"two-stage with {option('group')}, switchback with {option('length')}, bernoulli with "
            f"{option('p')}, blocked with {option('block')}, and otherwise complete.",
        },
        commands="plan assign",
    )
    seed: int | None = _row(
        None,
        MAIN,
        values.WHOLE,
        {
            "plan": "Seed of the search, which is not that of the assignment; 0 by default.",
            "assign": "Seed of the design and the draw. By default one is drawn and recorded.",
            "bound": "Seed for a design that needs simulation; 0 by default.",
            "analyze": "Seed for a design that needs simulation; 0 by default.",
        },
        commands="plan assign bound analyze",
        library="rng",
    )
    fail_on_invalid: bool = _row(
        False, MAIN, SWITCH, "Exit with status 1 if any case is invalid.", commands="audit"
    )

    effect: float | None = _row(
        None, PLANNING, NUMBER, "An effect to detect. The plan then says what size it needs."
    )
    power: float = _row(0.8, PLANNING, FRACTION, "The chance with which to detect an effect.")
    sd: float = _row(1.0, PLANNING, POSITIVE, "Standard deviation of the outcome.")
    correlation: float = _row(
        0.0,
        PLANNING,
        NUMBER,
        "Of the outcomes of two units of one cluster or group, of two neighbours, or of "
        "consecutive periods.",
    )
    r2: float = _row(
        0.0, PLANNING, NUMBER, "Share of the outcome's variance that the covariates explain."
    )
    baseline: str | None = _row(
        None,
        PLANNING,
        COLUMN,
        f"Column of past outcomes. It gives {option('sd')} and {option('correlation')}, and is "
        "a covariate.",
    )

    design: Path | Held | None = _row(
        None,
        DESIGN,
        FILE,
        "The record that optvb assign wrote, in place of the other options of the design.",
    )
    block: str | None = _row(
        None, DESIGN, CROSSED, "Column of the design's blocks or pairs. Several are combined."
    )
    cluster: str | None = _row(
        None,
        DESIGN,
        CROSSED,
        "Column of the clusters that are assigned whole. Several are combined.",
    )
    group: str | None = _row(
        None, DESIGN, CROSSED, "Two stages: column of the groups. Several are combined."
    )
    saturation: str | None = _row(
        None,
        DESIGN,
        COLUMN,
        "Two stages: column of the saturation that each unit's group was assigned.",
        commands="bound analyze",
    )
    period: str | None = _row(
        None, DESIGN, COLUMN, "Switchbacks: column of the periods, as whole numbers or times."
    )
    series: str | None = _row(
        None, DESIGN, CROSSED, "Switchbacks: column of the series, such as cities, if several."
    )
    length: int | None = _row(
        None, DESIGN, COUNT, "Switchbacks: the number of periods in a run, which share one coin."
    )
    p: float | str | None = _row(
        None,
        DESIGN,
        values.CHANCE,
        "Chance of treatment, or a column with each unit's own. Alone, it declares a Bernoulli "
        "design.",
    )
    edges: "Path | Table | None" = _row(
        None,
        DESIGN,
        FILE,
        "A table with the columns source and target. Each source is exposed to its target.",
    )
    source: str = _row("source", DESIGN, COLUMN, f"Column of {option('edges')} with the sources.")
    target: str = _row("target", DESIGN, COLUMN, f"Column of {option('edges')} with the targets.")
    undirected: bool = _row(
        False, DESIGN, SWITCH, f"Each row of {option('edges')} is a tie that exposes both its ends."
    )

    treated: int | None = _row(
        None, ARMS, COUNT, "Number to treat, in all or in each block; half by default.", library="m"
    )
    arms: tuple[str, ...] = _row(
        (),
        ARMS,
        NAMES,
        "Names of the arms, control first; 0,1 by default. In two stages, of the saturations.",
    )
    shares: tuple[str, ...] = _row(
        (),
        ARMS,
        NAMES,
        "Relative sizes of the arms, such as 2,1,1; equal by default. In two stages, the share "
        "that is treated at each saturation, such as 0.4,0.8.",
    )
    leftovers: str = _row(
        "round",
        ARMS,
        choice("round random"),
        "In a block that the shares do not divide: round the arms' sizes, or draw the leftover "
        "units' arms at random, so that every unit has exactly the stated chances.",
    )

    contrast: tuple[Any, ...] = _row(
        (),
        ESTIMAND,
        values.CONTRASTS,
        "Two exposures or arms. The effect is the first minus the second.",
    )
    exposure: Any = _row(
        None,
        ESTIMAND,
        choice(" ".join(EXPOSURES)),
        f"With {option('edges')}: whether a unit is exposed by any treated neighbour (the "
        "default), by their number or their share, or (global) by sharing their arm.",
    )
    cuts: tuple[float, ...] = _row(
        (),
        ESTIMAND,
        values.NUMBERS,
        "Where the bins of the count or share start; 1,2 or 0.5 by default.",
    )
    threshold: float | None = _row(
        None,
        ESTIMAND,
        NUMBER,
        "global: the share of a unit's neighbours that must be in its own arm; 1 by default.",
    )
    carryover: int | None = _row(
        None,
        ESTIMAND,
        values.WHOLE,
        "Switchbacks: the number of later periods that a treatment still affects.",
    )
    drop_unexposable: bool = _row(
        False,
        ESTIMAND,
        SWITCH,
        "Cover only the units that can get both exposures.",
        library="units:exposable",
    )
    min_probability: float | None = _row(
        None, ESTIMAND, FRACTION, "Cover only the units with at least this chance of each exposure."
    )
    subset: str | None = _row(
        None,
        ESTIMAND,
        COLUMN,
        "Cover only the units for which this column is 1, true or yes.",
        library="units",
    )
    estimator: str = _row(
        "hajek",
        ESTIMAND,
        NAME,
        "adjusted, which adjusts for what the design knows and for any covariates; hajek, "
        f"horvitz_thompson or difference_in_means. With {option('covariates')}: lin, ols, "
        "wls, greg, completely_imputed, missing_imputed, qmle, no_harm, opt or opt_i; add "
        "_logistic to the last four for a logistic model.",
        plan="adjusted",
    )

    by: str | None = _row(
        None,
        QUESTIONS,
        CROSSED,
        "Estimate the effect in each of these subgroups, and compare them.",
    )
    unit_weight: str | None = _row(
        None, QUESTIONS, COLUMN, "Weight each unit's effect by this column."
    )
    relative: bool = _row(False, QUESTIONS, SWITCH, "Divide the effect by the control mean.")
    denominator: str | None = _row(
        None, QUESTIONS, COLUMN, "Estimate the effect on the outcome's sum over this column's sum."
    )
    take_up: str | None = _row(
        None, QUESTIONS, COLUMN, "Column of the treatment received, for the effect on compliers."
    )
    joint_test: bool = _row(
        False, QUESTIONS, SWITCH, "Test whether all the contrasts of each outcome are zero."
    )
    missing: str = _row(
        "error",
        QUESTIONS,
        choice("error drop"),
        "drop leaves out rows with no outcome, assuming that treatment does not decide which.",
    )

    covariates: tuple[str, ...] = _row(
        (), COVARIATES, COLUMNS, "Columns of covariates. A column of text is taken as categories."
    )
    categorical: tuple[str, ...] = _row(
        (), COVARIATES, COLUMNS, "Covariates whose numbers are only names of categories."
    )
    fill_missing: bool = _row(
        False, COVARIATES, SWITCH, "Fill in missing covariates, and add columns that mark them."
    )

    objective: str = _row(
        "auto", BOUNDING, choice("auto frobenius trace operator"), "What the bound minimizes."
    )
    solver: str | None = _row(
        None,
        BOUNDING,
        choice("auto native patches scs clarabel"),
        "native is exact, and patches is for large networks. The last two are for small problems.",
    )
    tolerance: float | None = _row(
        None, BOUNDING, FRACTION, "How near to the optimum the bound must be proved to be."
    )
    time_limit: float | None = _row(
        None, BOUNDING, POSITIVE, "Seconds after which the best valid bound so far is taken."
    )
    variance: str | None = _row(
        None, BOUNDING, choice("auto exact linearized"), "Which covariance is bounded."
    )
    min_joint: float | None = _row(
        None,
        BOUNDING,
        NUMBER,
        "Take pairs that are seen together with a smaller chance as unobservable.",
    )
    margin: bool = _row(
        False, BOUNDING, SWITCH, "Enlarge a simulated covariance by its estimated error."
    )
    draws: int | None = _row(None, SIMULATION, COUNT, "Number of assignments to simulate.")

    phi: float | str | None = _row(
        None, TUNING, values.PHI, "gsw: robustness, in (0, 1]. exposure: the penalty, or auto."
    )
    balanced: bool = _row(False, TUNING, SWITCH, "gsw: fix the number that is treated.")
    kernel: str | None = _row(
        None,
        TUNING,
        choice("linear polynomial exponential gaussian"),
        "gsw, kernel: what to balance.",
    )
    strategy: str | None = _row(
        None,
        TUNING,
        choice("mixed uniform pure"),
        "kernel: how to randomize among the best splits.",
    )
    scale: str | None = _row(
        None,
        TUNING,
        choice("standardize whiten none"),
        "How covariates are scaled; standardize by default.",
    )
    caliper: float | None = _row(
        None, TUNING, POSITIVE, "optimal-pairs: the largest distance within a pair."
    )
    pool_leftover: bool = _row(
        False,
        TUNING,
        SWITCH,
        "optimal-pairs: randomize the unpaired units as one block.",
        library="leftover:pool",
    )
    block_size: int | None = _row(
        None, TUNING, COUNT, "covariate-blocks: units in a block; 4 by default.", library="size"
    )
    bins: int | None = _row(
        None, TUNING, COUNT, "covariate-blocks: block on this many quantiles instead."
    )
    acceptance: float | None = _row(
        None, TUNING, NUMBER, "rerandomized: share of draws to accept; 0.01 by default."
    )
    cluster_count: int | None = _row(None, TUNING, COUNT, "graph-clusters: the number of clusters.")
    max_size: int | None = _row(None, TUNING, COUNT, "exposure: the most units in a cluster.")
    max_degree: int | None = _row(None, TUNING, COUNT, "exposure: the most edges in a cluster.")

    bipartite: bool = _row(
        False,
        BIPARTITE,
        SWITCH,
        f"Treat {option('edges')} as links from measured units to treated ones.",
    )
    weight: str | None = _row(
        None,
        BIPARTITE,
        COLUMN,
        "Column of the edges' weights; by default the column weight, if there is one.",
    )
    assignment: "Path | Table | None" = _row(
        None, BIPARTITE, FILE, "A table of the treated side's units and arms.", commands="analyze"
    )

    jobs: int | None = _row(
        None,
        WORKERS,
        COUNT,
        "Number of worker processes. By default long work uses all cores.",
        library="n_jobs",
    )
    scheduler: str | None = _row(
        None,
        WORKERS,
        NAME,
        "A Dask scheduler to use instead, such as tcp://HOST:8786.",
        library="client",
    )

    id: str = _row(
        "id", READING, COLUMN, "Column of unit ids. A saved design or bound remembers its own."
    )
    frequency: str | None = _row(
        None,
        READING,
        COLUMN,
        "Column of counts. Each row stands for that many units with the same values.",
        commands="analyze",
    )
    decimal: str | None = _row(
        None, READING, choice("point comma"), "Decimal mark, where a file leaves it in doubt."
    )
    encoding: str | None = _row(
        None,
        READING,
        NAME,
        "Code page of files that are not Unicode, such as cp1251.",
        commands="plan assign bound analyze audit",
    )
    sheet: str | None = _row(
        None, READING, NAME, "Sheet of a workbook, where several could be meant."
    )
    edge_sheet: str | None = _row(None, READING, NAME, f"The same for {option('edges')}.")

    out: Path | None = _row(
        None,
        OUTPUT,
        NEW_PATH,
        {
            "plan": "Where to save the plan, for optvb assign and optvb analyze.",
            "assign": "Where to write the arms; UNITS-assignment.csv by default.",
            "bound": "Where to save the bound; UNITS.bound by default.",
            "audit": "Folder for the reports; STUDY-audit by default.",
        },
        commands="plan assign bound audit",
    )
    record: Path | None = _row(
        None,
        OUTPUT,
        NEW_PATH,
        "Where to record the design; by default beside the arms, ending in .design.",
        commands="assign",
    )
    force: bool = _row(False, OUTPUT, SWITCH, "Replace files that exist.")
    json: bool = _row(
        False, OUTPUT, SWITCH, "Print one JSON object.", commands="plan assign bound analyze"
    )

    def arguments(self, *names: str) -> dict[str, Any]:
        """Those of these options that the user set, as keyword arguments of the library."""
        chosen = ((name, OPTIONS[name].library or name) for name in names if name in self.given)
        parts = ((name, *library.partition(":")) for name, library in chosen)
        return {keyword: value or getattr(self, name) for name, keyword, _, value in parts}

    def id_column(self, recorded: str) -> str:
        """The column that the user named, or else the one that a saved file's ids came from."""
        return self.id if "id" in self.given else recorded

    @property
    def workers(self) -> dict[str, Any]:
        """Where the work is done and whether it shows, as keyword arguments of the library."""
        return self.arguments(*WORKERS.names) | {"progress": self.progress}

    @property
    def wants_table(self) -> bool:
        """Whether results are reported together, one a row."""
        several = len(self.outcome) > 1 or len(self.contrast) > 1 or self.by is not None
        return several or self.adjust is not None or self.joint_test

    def refuse(self, names: Iterable[str], reason: str) -> None:
        """An option that would have no effect is an error."""
        if unused := [option(name) for name in dict.fromkeys(names) if name in self.given]:
            raise InputError(f"Leave out {', '.join(unused)}: {reason}.")


OPTIONS: dict[str, Option] = {
    each.name: each.metadata["row"] for each in fields(TableRequest) if each.metadata
}
