"""Values that are not what they seem. Each column is judged by its role.

    OUTCOME    codes for no answer; yes and no as 1 and 2
    TAKE_UP    codes; a coding that reverses or rescales the effect
    WEIGHT     codes; a few units that hold nearly all of it
    COVARIATE  codes, which spoil the adjustment
    COUNTS     weights that count units
    DIVISOR    a negative control mean, which reverses the sign of a relative effect
    ARMS       labels, or a column's name, that contradict the codes 0 and 1
    ATTRITION  outcomes that are missing far more often in one arm

A denominator is judged like a weight. Ids, groups and periods enter through `designs`, so
`designs.precision` judges whether they have lost digits.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from designs.arrays import Bools, Floats, Ints
from designs.errors import InputError, concerning, counted, show
from designs.inputs import joint_codes
from designs.messages import option
from optvb.advice import Advice, Stage
from optvb.advice.codes import likely_codes, wrapped_bits
from optvb.inference.observation import Observation
from optvb.inference.result import Answer, Result

OUTCOME = Stage()
TAKE_UP = Stage()
WEIGHT = Stage()
COVARIATE = Stage()
COUNTS = Stage()
DIVISOR = Stage()
ARMS = Stage()
ATTRITION = Stage()

_FEWEST_JUDGED = 20
_FEW_UNITS = 10
"""Weights that are worth fewer equal ones than this leave no average to speak of."""
_NEARLY_ALL = 0.9
_UNEVEN = 0.01
_MOST_CELLS = 10_000
_CONTROL = re.compile(
    r"\b([ck]ontr[oô]l\w*|ctrl|comparison|placebo|sham|usual|standard|status quo|baseline"
    r"|wait\w*|hold.?out|untreated|unexposed|t[ée]moin|vergleich\w*|none|no|not|non|without)\b"
)
_TREATED = re.compile(
    r"\b(treat\w*|intervention|experimental|active|program\w*|yes|true|tratamiento|traitement)\b"
)
_NAMES_CONTROL = re.compile(r"((is|in)[ _.]?)?(control|ctrl|hold.?out|untreated)([ _.]?group)?")


@dataclass(frozen=True)
class Column:
    """The values that an analysis uses of one column."""

    role: str
    """What a message calls such a column, as "outcome"."""
    name: str
    values: Floats

    def among(self, units: Bools | Ints) -> "Column":
        return replace(self, values=self.values[units])

    def __str__(self) -> str:
        return f"The {self.role}" + f" {self.name!r}" * (self.name != self.role)


@OUTCOME.check("likely_code")
@TAKE_UP.check("likely_code")
@WEIGHT.check("likely_code")
@COVARIATE.check("likely_code")
def likely_code(column: Column, *context: object) -> Advice:
    """A code for no answer would be averaged as if it were a quantity."""
    if bits := wrapped_bits(column.values):
        yield (
            f"{column} has small values, values just below {2**bits:,}, and none between. Those "
            "are likely codes, or negative numbers that wrapped around in an unsigned type of "
            f"{bits} bits, as when one count is subtracted from another. Make codes missing, and "
            "convert counts to a signed type before subtracting."
        )
        return
    if not len(codes := likely_codes(column.values)):
        return
    coded = np.isin(column.values, codes)
    others = column.values[~coded & np.isfinite(column.values)]
    yield (
        f"{column} is {' or '.join(f'{code:.10g}' for code in codes)} in "
        f"{counted(int(coded.sum()), 'row')} of {len(coded):,}, and otherwise runs from "
        f"{others.min():.6g} to {others.max():.6g}. That is likely a code for no answer, but it is "
        "counted as a quantity. If it is a code, make those cells missing."
    )


@OUTCOME.check("coded_outcome")
def coded_outcome(column: Column) -> Advice:
    if len(column.values) >= _FEWEST_JUDGED and _two_values(column.values) == (1, 2):
        yield (
            f"{column} has only the values 1 and 2, so the effect is that on the share of 2s. If 1 "
            "means yes, that reverses its sign. Recode it as 1 for yes and 0 for no."
        )


@TAKE_UP.check("take_up_falls")
def take_up_falls(column: Column, data: Observation, used: Bools) -> Advice:
    """The effect is divided by the rise in take-up, so a fall reverses its sign."""
    estimand = data.experiment.estimand
    blocks = data.blocks[used]
    weights = np.abs(data.limiting_weights[used])
    totals = np.bincount(blocks, weights, len(estimand.coefficients))
    if not totals.all():
        return
    means = np.bincount(blocks, weights * column.values) / totals
    errors = estimand.coefficients[blocks] * weights * (column.values - means[blocks])
    rise = _direction(estimand.contrast) * (estimand.coefficients @ means)
    # Where it is coded as usual, a fall that chance explains is only a weak instrument.
    noise = 2 * np.linalg.norm(errors / totals[blocks]) * (column.values.min() == 0)
    if rise < -noise:
        yield (
            f"{column} is lowered by the assignment, by {-rise:.2g} on average, so the estimate "
            "has the opposite sign to the assignment's effect. If the larger value means that the "
            "treatment was not taken, recode it as 1 for taken and 0 for not."
        )


@TAKE_UP.check("coded_take_up")
def coded_take_up(column: Column, data: Observation, used: Bools) -> Advice:
    """Take-up is read as a dose, so two codes that are not one apart rescale the effect."""
    pair = _two_values(column.values)
    if pair and (pair == (0, 100) or (0 not in pair and np.ptp(pair) != 1)):
        yield (
            f"{column} has only the values {pair[0]:g} and {pair[1]:g}. It is read as a dose, so "
            f"the estimate is the effect of going from one to the other, over {np.ptp(pair):g}. If "
            "they are codes, recode it as 1 for taken and 0 for not."
        )
    elif not pair and column.values.min(initial=0) == -1 and not (column.values % 1).any():
        yield f"{column} has values of -1, which are read as doses. If they are codes, recode them."


@WEIGHT.check("negative_denominator")
def negative_denominator(column: Column, members: Ints | None) -> Advice:
    if column.values.sum() < 0:
        yield (
            f"{column} is negative on average, so a rise in the outcome lowers the ratio. If it is "
            "a cost or a loss that is written with a minus sign, reverse its sign."
        )


@WEIGHT.check("dominant_weight")
def dominant_weight(column: Column, members: Ints | None) -> Advice:
    """Those few units are seen under one exposure only, and no residual shows what they add.

    `members` has each unit's cluster, if there are clusters.
    """
    sizes = np.abs(column.values)
    if members is not None:
        sizes = np.bincount(joint_codes(members), sizes)
    if not sizes.any():
        return
    shares = sizes / sizes.sum()
    worth = 1 / (shares @ shares)  # Kish's effective size
    if worth < min(_FEW_UNITS, np.count_nonzero(sizes) / 3):
        noun = "unit" if members is None else "cluster"
        yield (
            f"{column} gives one {noun} {shares.max():.0%} of its total, and the {len(sizes):,} "
            f"{noun}s are worth only {worth:.1f} equal ones. The estimate rests on those few, and "
            "its interval covers less often than it should. Check their values, or cap them, which "
            "changes the estimand."
        )


@DIVISOR.check("negative_baseline")
def negative_baseline(result: Result) -> Advice:
    if not isinstance(result, Answer) or "relative" not in result.quantity or not result.divisor:
        return
    if result.divisor[0] < 0:
        yield (
            f"The control mean is negative, and {option('relative', True)} divides by it. A "
            "negative estimate therefore means that treatment raised the outcome, and a positive "
            "one that it lowered it. Leave the option out for an effect with the usual sign."
        )


@ARMS.check("treatment_reversed")
def treatment_reversed(name: str, labels: Sequence[str]) -> Advice:
    """`labels` are those of the arms that count as control and as treated."""
    plain = all(label.lower() in ("0", "1", "true", "false", "no", "yes") for label in labels)
    if plain and _NAMES_CONTROL.fullmatch(name.lower()):
        cause = f"is named as if {labels[1]} marked the controls"
    elif _leaning(labels[1]) < _leaning(labels[0]):
        cause = f"has the code 0 for {labels[0]!r} and 1 for {labels[1]!r}"
    else:
        return
    yield (
        f"The treatment {name!r} {cause}, but {labels[1]!r} counts as the treated arm. That "
        f"reverses the sign of an effect, unless {option('contrast')} names the arms in their "
        "right order. Recode it as 1 for treated and 0 for control."
    )


def review_question(
    data: Observation,
    columns: Mapping[str, Column],
    covered: Bools,
    seen: Bools,
    subgroups: Mapping[str, Bools] | None,
) -> None:
    """Judge the columns of a question, by their options. Each has a value for all n units.

    `seen` has those of the `covered` units that got a contrasted exposure.
    """
    used = covered[data.units]
    if take_up := columns.get("take_up"):
        TAKE_UP.review(take_up.among(data.units[used]), data, used)
    if weight := columns.get("unit_weight"):
        review_weight(weight, covered, data.experiment.clusters, subgroups)
        COUNTS.review(weight.among(data.units), data)
    if denominator := columns.get("denominator"):
        review_weight(denominator, seen, data.experiment.clusters, subgroups)


def review_weight(
    column: Column, units: Bools, clusters: Ints | None, subgroups: Mapping[str, Bools] | None
) -> None:
    """Look for codes among some units, and for a dominant weight within each subgroup of them."""
    WEIGHT.only("likely_code").review(column.among(units))
    for name, members in (subgroups or {"": units}).items():
        inside = members & units
        with concerning(f"subgroup {name}") if subgroups else nullcontext():
            WEIGHT.only("negative_denominator", "dominant_weight").review(
                column.among(inside),
                None if clusters is None else clusters[inside],
            )


@COUNTS.check("weights_are_counts")
def weights_are_counts(column: Column, data: Observation) -> Advice:
    """The rows are the cells of a table of arms by outcomes, and the weights are its counts."""
    counts = column.values
    if not 0 < len(counts) <= _MOST_CELLS or (counts % 1).any() or counts.mean() < 2:
        return
    outcomes = joint_codes(data.outcomes)
    cells = joint_codes(outcomes, data.blocks)
    firsts = np.unique(cells, return_index=True)[1]
    is_shared = np.bincount(outcomes[firsts]) > 1
    if (blocks := data.experiment.design.blocks) is not None:
        cells = joint_codes(cells, np.asarray(blocks)[data.units])
    if np.ptp(counts) and not np.ptp(np.bincount(cells)) and is_shared.mean() > 1 / 2:
        counting = option(
            "frequency", column.name, f'optvb.effects(..., frequency="{column.name}")'
        )
        yield (
            f"{column} looks like counts of units, as the {len(counts):,} rows list each outcome "
            f"under each arm. Each row is taken for one unit, and not {counts.sum():,.0f} in all, "
            f"so the standard error is wrong. If they are counts, give {counting} in place of "
            f"{option('unit_weight')}."
        )


def require_recorded(column: Column, exposures: Ints, contrasted: Mapping[Hashable, int]) -> None:
    """Refuse blanks that are no accident, as leaving their rows out would leave no comparison.

    `contrasted` gives the number in `exposures` of each level that the contrast names.
    """
    blank = np.isnan(column.values)
    is_take_up = column.role == "take-up"
    ask = "Do the blanks mean 0? If so, fill them in with 0"
    for level, number in contrasted.items():
        among = blank[exposures == number]
        least = _NEARLY_ALL * len(among) if is_take_up and len(among) >= 10 else len(among)
        if len(among) and among.sum() >= least:
            raise InputError(
                f"{column} is blank for {among.sum():,} of the {counted(len(among), 'unit')} under "
                f"{show(level)}, which leaves nothing to compare. {ask}; if not, supply them.",
                kind="blank_arm",
            )
    if is_take_up and blank.any() and (column.values[~blank] == 1).all():
        raise InputError(f"{column} is 1 or blank in every row. {ask}.", kind="blank_arm")


def _two_values(values: Floats) -> tuple[float, float] | None:
    """The smaller and the larger, if a column has exactly two."""
    low = values.min(initial=np.inf)
    high = values.max(initial=-np.inf)
    if low < high and ((values[:100] == low) | (values[:100] == high)).all():
        return (low, high) if ((values == low) | (values == high)).all() else None
    return None


def _leaning(label: str) -> int:
    """−1 if a label speaks of a control arm, 1 if of a treated one, and otherwise 0."""
    words = label.lower().replace("_", " ")
    return -1 if words == "false" or _CONTROL.search(words) else int(bool(_TREATED.search(words)))


def _direction(contrast: Mapping[Hashable, float]) -> int:
    """−1 if the contrast is plainly control minus treatment, and otherwise 1."""
    first = str(max(contrast, key=contrast.__getitem__))
    second = str(min(contrast, key=contrast.__getitem__))
    if first.isdigit() and second.isdigit():
        return 1 if int(first) >= int(second) else -1
    return -1 if _leaning(first) < _leaning(second) else 1


@ATTRITION.check("uneven_attrition")
def uneven_attrition(lost: Mapping[str, int], sizes: Mapping[str, int], in_words: str) -> Advice:
    """The arms lose such different shares, by Pearson's test, that leaving them out may bias."""
    missing, assigned = np.array([[lost[arm], size] for arm, size in sizes.items() if size]).T
    rate = missing.sum() / assigned.sum()
    if rate and len(assigned) > 1:
        pearson = ((missing - rate * assigned) ** 2 / assigned).sum() / (rate * (1 - rate))
        if chdtrc(len(assigned) - 1, pearson) < _UNEVEN:
            yield (
                f"The arms lose very different shares of their outcomes. {in_words} If treatment "
                "changes who is missing, the estimate is biased, and its interval does not allow "
                "for that."
            )
