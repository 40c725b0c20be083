"""The columns of an analysis under their roles, as `advice.values` judges them."""

import numpy as np
import pandas as pd

from optvb.advice.values import Column, require_recorded
from optvb.analysis.blanks import Reach
from optvb.analysis.measurements import Measurements
from optvb.analysis.recipe import Analysis, NamedQuestion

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
    reach = Reach.of(analysis, data.assignment)
    has_outcome = np.any([pd.notna(y) for y in data.outcomes.values()], axis=0)
    for column in gapped:
        among = reach.covered if column.role == "outcome" else reach.covered & has_outcome
        require_recorded(column.among(among), reach.exposures[among], reach.contrasted)
