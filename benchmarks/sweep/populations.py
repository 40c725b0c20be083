"""Generated populations, whose level, effect and noise depend on all that a design knows."""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr
from scipy.stats import rankdata

from designs.arrays import Floats, Ints

_EVENT_RATES = {"binary": (0.45, 0.3), "rare": (0.09, 0.03)}
"""The shares of ones under the first and the second exposure."""


def seeded(*names: object) -> np.random.Generator:
    """A generator that depends only on these names, so that any cell can be run by itself."""
    return np.random.default_rng(zlib.crc32(repr(names).encode()))


def standardized(values: Floats) -> Floats:
    """With mean 0 and standard deviation 1, or all zero if they are constant."""
    spread = values.std()
    return (values - values.mean()) / spread if spread > 1e-9 else np.zeros(len(values))


def ranks(values: Floats) -> Floats:
    """From 0 to 1. Values that differ only by rounding error share a rank."""
    return (rankdata(values.round(9)) - 0.5) / len(values)


def monotone(values: Floats, rng: np.random.Generator) -> Floats:
    """A random power, of which the logarithm is the limit, or a random smooth threshold."""
    power, middle, is_power = rng.uniform(-0.5, 2), rng.uniform(0.1, 0.9), rng.random() < 0.7
    if not is_power:
        return ndtr((ranks(values) - middle) / 0.15)
    positive = values if values.min() > 0 else values - values.min() + 0.1 * np.ptp(values)
    return positive**power


def steps(values: Floats, rng: np.random.Generator) -> Floats:
    """Random heights between one, two or three random quantiles."""
    cuts = np.sort(rng.uniform(0.05, 0.95, rng.integers(1, 4)))
    return rng.standard_normal(len(cuts) + 1)[np.searchsorted(cuts, ranks(values))]


@dataclass(frozen=True)
class Known:
    """What is known of each unit before the assignment."""

    numbers: dict[str, Floats]
    groups: dict[str, Ints]

    def function(self, *seed: object) -> Floats:
        """A standardized sum of a random function of each thing known.

        The weights are very unequal, so that one term often stands out. A seed gives the same
        shapes and weights at every size of an experiment.
        """
        total = np.zeros(1)
        for name, values in self.numbers.items():
            rng = seeded(*seed, name)
            weight = rng.choice([-1, 1]) * rng.exponential() ** 2
            shape = monotone if rng.random() < 0.6 else steps
            total = total + weight * standardized(shape(values, rng))
        for name, codes in self.groups.items():
            rng = seeded(*seed, name)
            weight = rng.exponential() ** 2
            total = total + weight * standardized(rng.standard_normal(codes.max() + 1)[codes])
        return standardized(total)


def generated(known: Known, family: str, *seed: object) -> Floats:
    """Each unit's outcome under the first and the second exposure, as two rows.

    In the family "normal", the noise has a standard deviation near 1. That of the level is from
    0.5 to 3, and that of the effect up to 2. The noise is the same under both exposures but for its
    scale, since an effect that varies at random would only make the bound more cautious. The other
    families transform those outcomes.
    """
    rng = seeded(*seed)
    level = rng.uniform(0.5, 3) * known.function(*seed, "level")
    effect = 0.5 + 2 * rng.random() ** 2 * known.function(*seed, "effect")
    spread = np.exp(rng.uniform(0, 0.5) * known.function(*seed, "noise").clip(-2, 2))
    stretch = rng.uniform(0.7, 1.4)
    noise = spread * rng.standard_normal(len(level))
    outcomes = np.array([level + effect + stretch * noise, level + noise])
    if family == "normal":
        return outcomes
    if family == "skewed":
        return np.exp((outcomes - outcomes.mean()) / outcomes.std())
    rates = _EVENT_RATES[family]
    return 1.0 * np.array([ranks(row) > 1 - rates[k] for k, row in enumerate(outcomes)])
