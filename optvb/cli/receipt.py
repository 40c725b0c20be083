"""What `optvb assign` prints."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

import designs
from optvb.cli.output import as_json
from optvb.display.numbers import plain
from optvb.display.shell import quoted
from optvb.display.terminal import field, table
from optvb.io.record import DesignRecord

Balance = dict[str, dict[str, dict[str, float]]]
"""By covariate: each arm's "mean", and each later arm's "std_difference" from the first."""


def balance_of(record: DesignRecord, covariates: pd.DataFrame | None) -> Balance:
    if covariates is None or not all(record.counts.values()):
        return {}
    z, balance = pd.Series(record.assignment, record.design.labels), Balance()
    for arm, name in enumerate(record.arms[1:], 1):
        for covariate, row in designs.balance_table(covariates, z, contrast=(arm, 0)).iterrows():
            entry = balance.setdefault(covariate, {"mean": {}, "std_difference": {}})
            entry["mean"] |= {record.arms[0]: row["mean_0"], name: row[f"mean_{arm}"]}
            entry["std_difference"][name] = row["std_difference"]
    return balance


@dataclass(frozen=True)
class Receipt:
    record: DesignRecord
    fingerprint: str
    balance: Balance
    assignment_file: Path
    record_file: Path

    def as_json(self) -> str:
        return as_json(
            {
                "design": str(self.record.design),
                "seed": self.record.seed,
                "counts": self.record.counts,
                "assignment": str(self.assignment_file),
                "record": str(self.record_file),
                "fingerprint": self.fingerprint,
                "balance": self.balance,
            }
        )

    def as_text(self) -> str:
        record = self.record
        lines = [
            field("Design", str(record.design)),
            field("Seed", str(record.seed)),
            field("Counts", ", ".join(f"{arm}: {n:,}" for arm, n in record.counts.items())),
            field("Wrote", str(self.assignment_file)),
            field("Record", f"{self.record_file}\nfingerprint {self.fingerprint}"),
            field("Later", self._next_command(), wrap=False),
        ]
        return "\n".join([*lines, "", self._balance_table()] if self.balance else lines)

    def _next_command(self) -> str:
        words = ["optvb", "analyze", "OUTCOMES", "--outcome", "COL"]
        words += ["--design", str(self.record_file)]
        if self.record.bipartite:
            words += ["--edges", "FILE"]
        elif self.record.design.structure.timeline:
            words += ["--carryover", "K"]
        elif self.record.design.structure.second:
            words += ["--contrast", "A", "B"]
        return " ".join(map(quoted, words))

    def _balance_table(self) -> str:
        first, *others = arms = self.record.arms
        rows = [
            ["", *["Mean"] * len(arms), *["Std. difference"] * len(others)],
            ["Covariate", *arms, *(f"{arm} - {first}" for arm in others)],
        ]
        for name, entry in self.balance.items():
            means = (plain(mean, 4) for mean in entry["mean"].values())
            rows.append(
                [name, *means, *(f"{gap:z.3f}" for gap in entry["std_difference"].values())]
            )
        return table(rows)
