"""The columns of an analysis under their roles, as `advice.values` judges them."""

import numpy as np
import pandas as pd

from designs.exposures.mappings import exposure_for
from optvb.advice.values import Column, require_recorded
from optvb.analysis.measurements import Measurements
from optvb.analysis.recipe import Analysis, NamedQuestion
from optvb.estimators.estimand import as_contrast, as_mask

_ROLES = {"unit_weight": "weight", "denominator": "denominator", "take_up": "take-up"}


def named_columns(question: NamedQuestion, data: Measurements) -> dict[str, Column]:
    """The numeric columns that a question names, by their options."""
    return {
        option: Column(role, getattr(question, option), data.columns[option])
        for option, role in _ROLES.items()
        if data.columns.get(option) is not None
    }


def require_comparison(analysis: Analysis, data: Measurements) -> None:
    """Refuse a column that is blank under a whole exposure, before any row is left out for it."""
    measured = named_columns(analysis.question, data)
    measured.pop("unit_weight", None)
    if analysis.missing == "drop":
        measured |= {f"outcome {k}": Column("outcome", k, y) for k, y in data.outcomes.items()}
    if not (gapped := [column for column in measured.values() if pd.isna(column.values).any()]):
        return
    design = analysis.design
    exposure = exposure_for(design, analysis.exposure)
    if analysis.ready is None:
        contrast = as_contrast(analysis.contrast, exposure.levels, not exposure.interferes)
        covered = as_mask(analysis.units, design.n, analysis.labels)
    else:
        contrast = dict(analysis.ready.problem.contrast or {})
        covered = np.asarray(analysis.ready.problem.units)
    covered = np.ones(design.n, bool) if covered is None else covered
    exposures = exposure.level_codes(design.check(data.assignment)[None])[0]
    contrasted = {level: exposure.levels.index(level) for level in contrast}
    has_outcome = np.any([pd.notna(y) for y in data.outcomes.values()], axis=0)
    for column in gapped:
        among = covered if column.role == "outcome" else covered & has_outcome
        require_recorded(column.among(among), exposures[among], contrasted)
