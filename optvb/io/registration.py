"""What a plan registers before the experiment, to a file and back."""

import os
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from designs.bipartite.weights import Weights
from designs.design import Design
from designs.errors import InputError, show
from designs.exposures.mappings import exposure_for
from designs.messages import option
from optvb.analysis.recipe import OBJECTIVES, Analysis, NamedQuestion
from optvb.estimators.assisted import ModelAssisted
from optvb.estimators.estimand import as_contrast
from optvb.estimators.linear import ESTIMATORS
from optvb.io.saved.archive import Archive, read
from optvb.io.saved.designs import design_fields, read_design
from optvb.io.saved.experiments import loses_sampler
from optvb.io.saved.exposures import exposure_fields, read_exposure
from optvb.io.saved.labels import from_json, labels_fields, read_labels, to_json
from optvb.io.saved.records import Fields, Record, csr_fields

_NONE = type(None)
_CHOICES = {
    "missing": (str,),
    "confidence_level": (float,),
    "drop_unexposable": (bool,),
    "min_probability": (float, int),
    "term": (str, _NONE),
    "variance": (str,),
    "draws": (int, _NONE),
    "rng": (int, _NONE),
    "margin": (bool,),
    "min_joint": (float, int),
    "solver": (str,),
    "tolerance": (float, _NONE),
    "time_limit": (float, int, _NONE),
}
"""The fields of an `Analysis` that a file holds as they are, and their types."""
_QUESTION = ("by", "unit_weight", "denominator", "take_up")
_TEXTS = ("outcome", "covariates", "categorical")
_NAMES = ("subset", "adjust", "exposure", "period", "series")
"""The options that carrying a plan out reads: lists of names, and single ones."""


@dataclass(frozen=True, eq=False)
class Registration:
    """A design and its analyses. Every table in it has a row for each of `ids`."""

    design: Design
    arms: list[str]
    analyses: tuple[Analysis, ...]
    """One for each contrast. They differ only in the contrast and its exposure mapping."""
    ids: pd.Index
    """The units whose outcomes are measured, in the order of the planned table."""
    id_column: str | None
    """None if the table had no ids, so that its rows go by their periods or their numbers."""
    row_numbers: np.ndarray
    """As the planned table numbered them. A data frame keeps them when it is sorted."""
    options: Fields
    """The options that named columns and described the design, with plain values."""
    columns: pd.DataFrame
    """The columns that the plan read, by which a later table is recognized."""
    asked: pd.DataFrame
    """The question's `by` and `unit_weight`, where the planned table had them."""
    weights: Weights | None
    """The graph of a marketplace."""
    prediction: Fields
    """What the plan assumed, and what it expects of each candidate."""

    @cached_property
    def fingerprint(self) -> str:
        """The SHA-256 of all that `save` writes."""
        return self._archive.fingerprint

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write the file. Without `force`, one that holds anything else is not replaced."""
        if not force and os.path.isfile(path) and os.path.getsize(path):
            with suppress(InputError):
                if self.load(path).fingerprint == self.fingerprint:
                    return
            raise InputError(
                f"{path} exists and does not hold this plan. A registered plan cannot be made "
                f"again, so choose another name, or replace it with {option('force', True)}."
            )
        self._archive.write(path, _registration)
        vars(self)["fingerprint"] = self._archive.fingerprint

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Registration":
        """The content of a file, checked against its fingerprint."""
        registration, fingerprint = read(path, "plan", _registration)
        vars(registration)["fingerprint"] = fingerprint
        return registration

    @cached_property
    def _archive(self) -> Archive:
        if loses_sampler(self.design):
            raise _is_code("design", "one of the library's designs")
        is_marketplace = self.weights is not None
        content = {
            "design": design_fields(self.design),
            "arms": self.arms,
            "analyses": [_analysis_fields(each, is_marketplace) for each in self.analyses],
            "ids": labels_fields(self.ids),
            "id_column": self.id_column,
            "row_numbers": self.row_numbers,
            "options": self.options,
            "columns": _table_fields(self.columns),
            "asked": _table_fields(self.asked),
            "weights": self.weights and csr_fields(self.weights.matrix),
            "prediction": self.prediction,
        }
        return Archive.of("plan", content)


def _registration(record: Record) -> Registration:
    design = read_design(record, "design")
    record.require(design.labels is not None, "design", "have labels")
    arms = record.items("arms", str)
    record.require(len(arms) == design.arms, "arms", "name every arm")
    ids = read_labels(record, "ids", None)
    record.require(ids is not None and ids.is_unique, "ids", "be given, each once")
    assert ids is not None
    weights = None
    if (matrix := record.optional("weights", record.csr, len(ids), design.n)) is not None:
        sound = matrix.data.min(initial=1) > 0 and np.allclose(matrix.sum(axis=1), 1)
        record.require(sound, "weights", "be positive and sum to 1 in each row")
        weights = Weights(matrix, ids, design.labels)
    else:
        is_design = len(ids) == design.n and ids.isin(design.labels).all()
        record.require(is_design, "ids", "be the design's labels")
    parts = record.records("analyses")
    record.require(parts, "analyses", "not be empty")
    options = record.record("options")
    for name in _TEXTS:
        options.optional(name, options.items, str)
    for name in _NAMES:
        options.optional(name, options.get, str)
    asked = _table("asked", record, ids)
    record.require({"by", "unit_weight"}.issuperset(asked), "asked", "hold by or unit_weight")
    return Registration(
        design=design,
        arms=arms,
        analyses=tuple(_analysis(part, design, ids, weights is not None) for part in parts),
        ids=ids,
        id_column=record.get("id_column", str, _NONE),
        row_numbers=record.array("row_numbers", "i", len(ids)),
        options=options.fields,
        columns=_table("columns", record, ids),
        asked=asked,
        weights=weights,
        prediction=record.get("prediction", dict),
    )


def _analysis_fields(analysis: Analysis, is_marketplace: bool) -> Fields:
    if analysis.constraints is not None:
        raise _is_code("constraints", "no constraints")
    fields = {name: getattr(analysis, name) for name in _CHOICES} | {
        "question": asdict(analysis.question),
        "estimator": _estimator_fields(analysis.estimator),
        "objective": _objective_name(analysis.objective),
        "covariates": None if analysis.covariates is None else _table_fields(analysis.covariates),
        "units": None if analysis.units is None else analysis.units.to_numpy(bool),
    }
    if is_marketplace:
        return fields
    exposure = exposure_for(analysis.design, analysis.exposure)
    contrast = as_contrast(analysis.contrast, exposure.levels, not exposure.interferes)
    return fields | {
        "exposure": exposure_fields(exposure, analysis.design),
        "contrast": _weights_fields(contrast),
        "control": analysis.control and _weights_fields(analysis.control),
    }


def _analysis(record: Record, design: Design, ids: pd.Index, is_marketplace: bool) -> Analysis:
    own = {name: record.get(name, *types) for name, types in _CHOICES.items()}
    question = record.record("question")
    names = {name: question.get(name, str, _NONE) for name in _QUESTION}
    if (units := record.optional("units", record.bools, len(ids))) is not None:
        own["units"] = pd.Series(units, ids)
    if not is_marketplace:
        own["exposure"] = exposure = read_exposure(record.record("exposure"), design)
        contrast = _weights("contrast", record)
        own["contrast"] = as_contrast(contrast, exposure.levels, not exposure.interferes)
        own["control"] = record.optional("control", _weights, record)
    return Analysis(
        design,
        question=NamedQuestion(**names, relative=question.get("relative", bool)),
        estimator=_estimator(record),
        objective=record.choice("objective", OBJECTIVES),
        covariates=record.optional("covariates", _table, record, ids),
        **own,
    )


def _estimator_fields(estimator: Any) -> str | Fields:
    if isinstance(estimator, ModelAssisted):
        return asdict(estimator)
    if not isinstance(estimator, str):
        raise _is_code("estimator", "the name of an estimator")
    return estimator


def _estimator(record: Record) -> str | ModelAssisted:
    given = record.get("estimator", str, dict)
    if isinstance(given, dict):
        return ModelAssisted(**given)
    return record.choice("estimator", ESTIMATORS)


def _objective_name(objective: Any) -> str:
    for name, known in OBJECTIVES.items():
        if objective in (name, known):
            return name
    raise _is_code("objective", f"one of {', '.join(map(show, OBJECTIVES))}")


def _is_code(what: str, instead: str) -> InputError:
    return InputError(
        f"This plan cannot be registered with your own {what}, as a file holds no code. Plan with "
        f"{instead}, or register a bound with Bound.save."
    )


def _weights_fields(weights: Mapping[Hashable, float]) -> list[Fields]:
    return [{"level": to_json(level), "weight": float(x)} for level, x in weights.items()]


def _weights(name: str, record: Record) -> dict[Hashable, float]:
    return {from_json(x.fields.get("level")): x.number("weight") for x in record.records(name)}


def is_ordered(column: pd.Series) -> bool:
    """Whether the column has categories with an order of their own, which a plan keeps."""
    return isinstance(column.dtype, pd.CategoricalDtype) and bool(column.dtype.ordered)


def _table_fields(table: pd.DataFrame) -> list[Fields]:
    """Each column as numbers, with NaN for a gap, or as codes of categories, with −1 for one."""
    columns = []
    for name, column in table.items():
        if column.dtype.kind in "biuf":
            own: Fields = {"values": column.to_numpy(float, na_value=np.nan)}
        else:
            has_order = is_ordered(column)
            codes, names = pd.factorize(column if has_order else column.astype(object), has_order)
            own = {"codes": codes, "categories": labels_fields(pd.Index(list(names), dtype=object))}
            if has_order:
                own["ordered"] = True
        columns.append({"name": str(name), **own})
    return columns


def _table(name: str, record: Record, ids: pd.Index) -> pd.DataFrame:
    columns = {}
    for part in record.records(name):
        if (categories := read_labels(part, "categories", None)) is None:
            column: Any = part.array("values", "f", len(ids))
        else:
            codes = part.array("codes", "i", len(ids))
            has_order = bool(part.optional("ordered", part.get, bool))
            column = pd.Categorical.from_codes(codes, categories, ordered=has_order)
        columns[part.get("name", str)] = column
    return pd.DataFrame(columns, ids)
