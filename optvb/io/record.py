"""The record of a randomization: its design, its seed and what was drawn."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from designs.arrays import Ints
from designs.design import Design
from designs.errors import InputError, collected_advice
from designs.known import Columns
from optvb.io.columns import find_arms, find_ids
from optvb.io.saved import designs as saved
from optvb.io.saved.archive import Archive
from optvb.io.table import Table


@dataclass(frozen=True)
class DesignRecord:
    """What `optvb assign` keeps of one randomization."""

    design: Design
    """Its labels are the units' ids."""
    seed: int
    assignment: Ints
    """What `design.sample(rng=seed)` gave. It is kept, as NumPy may change its streams."""
    arms: list[str]
    id_column: str
    bipartite: bool
    plan: str | None = None
    """The fingerprint of the plan that it was drawn from, if it was."""

    @property
    def counts(self) -> dict[str, int]:
        counts = np.bincount(self.assignment, minlength=len(self.arms))
        return dict(zip(self.arms, counts.tolist(), strict=True))

    @property
    def table(self) -> pd.DataFrame:
        """Each unit's id and arm, and the groups or periods that the design has."""
        columns = {
            "treatment": np.array(self.arms, dtype=object)[self.assignment],
            "block": self.design.blocks,
            "cluster": self.design.clusters,
        }
        if self.design.structure.second:
            names = np.array([arm.removeprefix("control:") for arm in self.arms[::2]], dtype=object)
            columns["treatment"] = (self.assignment % 2).astype(str).astype(object)
            columns["saturation"] = names[self.assignment // 2]
            columns["group"] = columns.pop("cluster")
        elif timeline := self.design.structure.timeline:
            columns["series"] = timeline.series_per_row
            columns["period"] = timeline.periods.astype(str).to_numpy()
            columns["run"] = columns.pop("cluster")
        ids = "id" if self.id_column in columns else self.id_column
        found = {name: values for name, values in columns.items() if values is not None}
        return pd.DataFrame({ids: self.design.labels} | found)

    def departures_in(self, path: Path) -> int:
        """How many units have another arm in a table of assignments. 0 for any other file."""
        drawn = self.table
        id_column = str(drawn.columns[0])
        with collected_advice(), suppress(InputError):
            table = Table.read(path, [id_column, "treatment"])
            rows = find_ids(table, id_column, self.design.labels, "", "")
            try:
                arms = find_arms(table, "treatment", self.arms, "")
            except InputError:  # its arms have other names, or there are none
                names = table.text("treatment").to_numpy(object)
                return int(np.sum(names != drawn["treatment"].to_numpy(object)[rows]))
            return int(np.sum(arms != self.assignment[rows]))
        return 0

    def save(self, path: Path) -> str:
        """Write the record, and return its fingerprint."""
        notes = {name: value for name, value in vars(self).items() if name != "design"}
        if self.plan is None:
            del notes["plan"]
        return saved.save_design(path, self.design, notes)

    @classmethod
    def load(cls, path: Path) -> tuple["DesignRecord", str]:
        """The record and its fingerprint."""
        design, notes, fingerprint = saved.load_design(path)
        try:
            record = cls(design, **notes)
            design.check(record.assignment)
            texts = [record.id_column, *record.arms, record.plan or ""]
            sound = design.labels is not None and len(record.arms) == design.arms
            sound &= type(record.seed) is int and record.seed >= 0
            sound &= type(record.bipartite) is bool and isinstance(record.arms, list)
            sound &= all(isinstance(text, str) for text in texts)
        except (TypeError, ValueError):
            sound = False
        if not sound:
            raise InputError(f"{path} is not a record that optvb assign wrote. Check the path.")
        if design.blocks is not None and design.clusters is None and design.structure.classical:
            # Blocks that were read from a table are named by text, and matched ones by number.
            matched = pd.Index(list(design.blocks[:1])).inferred_type == "integer"
            known = design.known_covariates()
            design.lost_covariates = matched and not any(isinstance(x, Columns) for x in known)
        return record, fingerprint


def design_fingerprint(design: Design) -> str:
    """Equal for two designs only if they assign the same labelled units in the same way."""
    return Archive.of("design", saved.design_fields(design)).fingerprint


def load_design(path: str | os.PathLike[str]) -> tuple[Design, pd.Series]:
    """Read the record that `optvb assign` wrote.

    Parameters
    ----------
    path : str or path
        The record, whose name usually ends in `.design`.

    Returns
    -------
    design : designs.Design
        How treatment was assigned. Its labels are the units' ids: integers if every id is one,
        as `pandas.read_csv` would read them, and otherwise text.
    assignment : pandas.Series
        The arm that each unit drew, numbered from 0, by id.
    """
    record = DesignRecord.load(Path(path))[0]
    record.design.labels = with_whole_numbers(record.design.labels)
    return record.design, pd.Series(record.assignment, record.design.labels, name="treatment")


def with_whole_numbers(labels: pd.Index | None) -> pd.Index:
    """Ids as `pandas.read_csv` would read them: integers if every one is, and else as they are."""
    ids = pd.Index(labels)
    is_whole = ids.astype(str).str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all()
    return ids.astype("int64") if is_whole else ids
