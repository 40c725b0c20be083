"""Several results as one table, with an allowance for their number."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from designs.arrays import Floats
from optvb.inference.result import Result

ADJUSTMENTS = ("holm", "bonferroni", "bh", "by")


def tabulate(results: Sequence[Result], adjust: str | None) -> pd.DataFrame:
    """One row for each result, with the adjustments that `compare` describes."""
    table = pd.concat([result.tidy() for result in results], ignore_index=True)
    table["units"] = [sum(result.counts.values()) for result in results]
    for name in ["interval"] * ("interval" in table) + ["estimator", "bound", "confidence_level"]:
        table[name] = [getattr(result, name) for result in results]
    for name in ("basis", "linearized"):
        table[name] = [getattr(result.certificate, name) for result in results]
    if adjust is not None:
        table["adjust"] = adjust
        table["p_adjusted"] = _adjusted(table.p_value.to_numpy(), adjust)
    if adjust in ("holm", "bonferroni"):
        table[["conf_low_adjusted", "conf_high_adjusted"]] = [
            replace(r, confidence_level=1 - (1 - r.confidence_level) / len(results)).conf_int()
            for r in results
        ]
    return table


def _adjusted(p: Floats, adjust: str) -> Floats:
    if adjust in ("bh", "by"):
        from scipy.stats import false_discovery_control

        return false_discovery_control(p, method=adjust)
    adjusted = p * len(p)
    if adjust == "holm":
        order = np.argsort(p)
        adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)
