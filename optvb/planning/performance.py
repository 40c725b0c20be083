"""Summaries of simulated analyses, each with its Monte Carlo standard error."""

import numpy as np

from designs.arrays import Floats
from optvb.inference.result import critical_value


def performance(found: Floats, truth: float, level: float) -> dict[str, float]:
    """From a row for each draw, with the fields of `Numbers`."""
    effect, raw, variance, df = found.T
    count, half = len(found), critical_value(df, level) * np.sqrt(variance)
    raw_variance = np.where(np.isnan(raw), variance, raw)
    terms = {
        "bias": effect - truth,
        "variance": (effect - effect.mean()) ** 2 * count / (count - 1),
        "mean_variance": raw_variance,
        "negative_share": ~(raw >= 0),
        # An interval of no width around an estimate with no error covers, whatever the rounding.
        "coverage": np.abs(effect - truth) <= half + 1e-13 * abs(truth),
        "width": 2 * half,
        "power": np.abs(effect) > half,
    }
    row = {"truth": truth}
    for name, values in terms.items():
        row[name] = float(values.mean())
        row[f"{name}_se"] = float(values.std(ddof=1) / np.sqrt(count))
    typical = float(np.quantile(df, 0.5, method="lower"))
    return row | {"df": typical, "draws": count, "confidence_level": level}
