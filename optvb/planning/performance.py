"""Summaries of simulated analyses, each with its Monte Carlo standard error."""

import numpy as np

from designs.arrays import Floats


def performance(found: Floats, truth: float, level: float) -> dict[str, float]:
    """From a row for each draw, with the columns of `Trials.intervals`."""
    effect, raw, variance, df, low, high = found.T
    count = len(found)
    slack = 1e-13 * abs(truth)
    raw_variance = np.where(np.isnan(raw), variance, raw)
    terms = {
        "bias": effect - truth,
        "variance": (effect - effect.mean()) ** 2 * count / (count - 1),
        "mean_variance": raw_variance,
        "negative_share": ~(raw >= 0),
        # An interval of no width around an estimate with no error covers, whatever the rounding.
        "coverage": (low - slack <= truth) & (truth <= high + slack),
        "width": high - low,
        "power": (low > 0) | (high < 0),
    }
    row = {"truth": truth}
    for name, values in terms.items():
        row[name] = float(values.mean())
        row[f"{name}_se"] = float(values.std(ddof=1) / np.sqrt(count))
    typical = float(np.quantile(df, 0.5, method="lower"))
    return row | {"df": typical, "draws": count, "confidence_level": level}
