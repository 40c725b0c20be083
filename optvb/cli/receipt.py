"""What `optvb assign` prints."""

from pathlib import Path

import pandas as pd

import designs
from designs.design import Design
from designs.timeline import Timeline
from optvb.cli.output import as_json
from optvb.display.numbers import plain
from optvb.display.shell import quoted
from optvb.display.terminal import field, table
from optvb.io.record import DesignRecord
from optvb.tabular.options import TableRequest
from optvb.tabular.registered import open_plan
from optvb.tabular.wording import flag

Balance = dict[str, dict[str, dict[str, float]]]
"""By covariate: each arm's "mean", and each later arm's "std_difference" from the first."""


def receipt(
    request: TableRequest,
    record: DesignRecord,
    fingerprint: str,
    covariates: pd.DataFrame | None,
    assignment_file: Path,
    record_file: Path,
) -> str:
    """What was drawn, where it was written, and how well it balances the covariates."""
    balance = _balance(record, covariates)
    if request.json:
        return as_json(
            {
                "design": str(record.design),
                "seed": record.seed,
                "counts": record.counts,
                "assignment": str(assignment_file),
                "record": str(record_file),
                "fingerprint": fingerprint,
                "balance": balance,
            }
            | ({"plan": record.plan} if record.plan else {})
        )
    lines = [
        *[field("Plan", f"fingerprint {record.plan}")] * bool(record.plan),
        field("Design", str(record.design)),
        field("Seed", str(record.seed)),
        field("Counts", ", ".join(f"{arm}: {n:,}" for arm, n in record.counts.items())),
        field("Wrote", str(assignment_file)),
        field("Record", f"{record_file}\nfingerprint {fingerprint}"),
        field("Later", _next_command(request, record, record_file), wrap=False),
    ]
    return "\n".join([*lines, "", _balance_table(record.arms, balance)] if balance else lines)


def _balance(record: DesignRecord, covariates: pd.DataFrame | None) -> Balance:
    if covariates is None or not all(record.counts.values()):
        return {}
    z = pd.Series(record.assignment, record.design.labels)
    balance = Balance()
    for arm, name in enumerate(record.arms[1:], 1):
        for covariate, row in designs.balance_table(covariates, z, contrast=(arm, 0)).iterrows():
            entry = balance.setdefault(covariate, {"mean": {}, "std_difference": {}})
            entry["mean"] |= {record.arms[0]: row["mean_0"], name: row[f"mean_{arm}"]}
            entry["std_difference"][name] = row["std_difference"]
    return balance


def assign_command(plan_file: Path) -> str:
    """The command that draws an assignment from a saved plan."""
    return " ".join(map(quoted, ["optvb", "assign", "--plan", str(plan_file)]))


def _next_command(request: TableRequest, record: DesignRecord, path: Path) -> str:
    if record.design.caveat and record.design.support_size <= 2:
        return "optvb analyze has no standard error for a design with so few assignments."
    words = ["optvb", "analyze", "OUTCOMES", "--outcome", "COL", "--design", str(path)]
    if record.plan:
        words += ["--plan", str(request.plan or "FILE")]
        if request.plan and "outcome" in open_plan(request).options:
            del words[3:5]
    elif record.bipartite:
        words += ["--edges", "FILE", *_repeated(request, "source", "target", "weight")]
    elif timeline := record.design.structure.timeline:
        words += [*flags_to_match_periods(request, timeline, record.design), "--carryover", "K"]
    elif record.design.arms > 2:
        words += ["--contrast", "A", "B"]
    return " ".join(map(quoted, words))


def flags_to_match_periods(request: TableRequest, timeline: Timeline, design: Design) -> list[str]:
    """What a later command needs to find its rows in a design, if those have no ids."""
    if design.labels is None or not design.labels.equals(timeline.names()):
        return []
    flags = ["--period", request.period or "PERIOD"]
    return flags + ["--series", request.series or "SERIES"] * (timeline.series_per_row is not None)


def _repeated(request: TableRequest, *names: str) -> list[str]:
    """Those of these flags that this command was given, with their values."""
    given = (name for name in names if name in request.given)
    return [word for name in given for word in (flag(name), getattr(request, name))]


def _balance_table(arms: list[str], balance: Balance) -> str:
    first, *others = arms
    rows = [
        ["", *["Mean"] * len(arms), *["Std. difference"] * len(others)],
        ["Covariate", *arms, *(f"{arm} - {first}" for arm in others)],
    ]
    for name, entry in balance.items():
        means = (plain(mean, 4) for mean in entry["mean"].values())
        rows.append([name, *means, *(f"{gap:z.3f}" for gap in entry["std_difference"].values())])
    return table(rows)
