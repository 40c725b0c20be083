"""The opt-in handling of missing covariates."""

from typing import Any

import numpy as np
import pandas as pd

from designs.covariates import as_table
from designs.errors import InputError, show
from designs.frames import is_foreign
from designs.inputs import labels_of


def fill_missing(covariates: Any) -> Any:
    """Fill in missing covariates by the missingness-indicator method, and drop no unit.

    A numeric column is filled with its mean, and gains a column such as "age_missing" that marks
    the filled rows. In a categorical column, "(missing)" becomes a category. The estimand is
    unchanged as long as treatment cannot affect which values are missing.

    Parameters
    ----------
    covariates : array_like or data frame
        A row for each unit.

    Returns
    -------
    pandas.DataFrame, numpy.ndarray or pyarrow.Table
        An array if `covariates` has no labels and holds only numbers. A frame of Polars or Arrow
        gives an Arrow table, whose rows have no labels either. Anything else gives a DataFrame.
    """
    table = as_table(covariates)
    columns = []
    marks: dict[bytes, pd.Series] = {}
    for name, column in table.items():
        gaps = column.isna()
        if gaps.all():
            raise InputError(f"Covariate {show(name)} is missing for every unit. Leave it out.")
        if gaps.any() and column.dtype.kind in "biuf":
            column = column.astype(float)
            column = column.fillna(column[np.isfinite(column)].mean())
            # Columns with the same gaps share one mark, as a second would be collinear.
            marks.setdefault(
                gaps.to_numpy().tobytes(), gaps.astype(float).rename(f"{name}_missing")
            )
        elif gaps.any():
            column = column.astype(object).where(~gaps, "(missing)")
        columns.append(column)
    filled = pd.concat([*columns, *marks.values()], axis=1)
    if (labels := labels_of(covariates)) is not None:
        return filled.set_axis(labels)
    if is_foreign(covariates):
        return _as_arrow(filled)
    return np.asarray(filled, float) if all(t.kind in "biuf" for t in filled.dtypes) else filled


def _as_arrow(table: pd.DataFrame) -> Any:
    """An Arrow column has one type, so a column that has gained "(missing)" is all text."""
    import pyarrow as pa

    columns = [cells.astype(str) if cells.dtype == object else cells for _, cells in table.items()]
    return pa.table([pa.array(column) for column in columns], names=list(table.columns))
