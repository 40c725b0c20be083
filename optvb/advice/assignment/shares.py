"""The arms' shares: overall, by chance, along time, and by what the analysis conditions on."""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import bdtr, bdtrc

from designs.arrays import Bools, Floats, Ints, one_hot
from designs.errors import counted, show
from designs.inputs import joint_codes
from designs.messages import in_python, option
from optvb.advice import Advice
from optvb.advice.assignment.clusters import Look
from optvb.advice.assignment.facts import Conditioned, Facts, LazyColumn, all_of
from optvb.advice.assignment.lottery import SEED, Lottery, in_words
from optvb.advice.assignment.schedules import ticks

_BINS = 30
_SAMPLE = 5000
_MOST_BLOCKS = 400
_ROWS = "the rows"
_GROUPING = ("by", "subset", "units")
_HARMS = {
    "by": "each subgroup compares unlike units, and its effect is biased",
    "covariates": "adjusting for it biases the estimate",
    "unit_weight": "weighting by it biases the estimate",
}


def overall(facts: Facts, stage: Lottery, level: float) -> Advice:
    """An arm is larger or smaller than its chances allow: a sample ratio mismatch."""
    if stage.declared is None:
        return
    n = len(stage.arms)
    chances = np.minimum([column.mean() for column in stage.declared.T], 1)
    counts = np.bincount(stage.arms, minlength=len(chances))
    is_equal = stage.stratum is not None and not stage.stratum.any()
    if is_equal and stage.exact:
        tails = np.minimum(bdtr(counts, n, chances), bdtrc(counts - 1, n, chances))
        arm = min(stage.telling_arms, key=tails.__getitem__)
        p = 2 * len(stage.telling_arms) * tails[arm]
    else:
        p, arm = stage.as_declared().lean(np.ones(n), level, centre=False)
    if p > level:
        return
    same_p = len(chances) == 2 and is_equal and stage.exact
    declared = option("p", chances[1]) if same_p else "the declared design"
    yield (
        f"{counts[arm]:,} of {counted(n, stage.noun)} are {facts.state(arm, len(chances))}, "
        f"which {declared} makes very unlikely: it expects about {n * chances[arm]:,.0f} "
        f"({in_words(p)}). Check the design, and that no rows are missing. With the wrong chances, "
        "or rows lost from one arm, the estimate and its interval are wrong. If nothing was lost, "
        f"and all had the same chances, {_equal_chances(facts, counts[arm] / n)}."
    )


def _equal_chances(facts: Facts, share: float) -> str:
    """How to declare that the chances were equal, and not known."""
    if facts.options is None:
        clusters = ", clusters=design.clusters" * (facts.design.clusters is not None)
        return f"use {in_python(f'designs.from_assignment(assignment{clusters})')}"
    if "length" in facts.options:
        return f"give {option('p', float(f'{share:.2g}'))}"
    given = (name for name in ("p", "design", "bound") if name in facts.options)
    return f"leave out {option(next(given, 'p'))}"


def by_chance(facts: Facts, stage: Lottery, level: float) -> Advice:
    """The members with higher chances of an arm did not get it as much more often."""
    if stage.declared is None or max(map(np.ptp, stage.declared.T[1:])) < 1e-9:
        return
    free = stage.as_declared()
    arms = stage.telling_arms
    share = level / 2 / len(arms)
    for arm in arms:
        chances = stage.declared[:, arm]
        bins = _bins(chances)
        view = free.of_factor((np.arange(stage.declared.shape[1]) == arm).astype(np.int64))
        p = view.lean(chances, share)[0]
        # Chances that are all too high or too low are the overall share's to report.
        odd, _, members = _odd_group(view, bins, share)
        if min(p, odd) > share:
            continue
        if p <= share:
            members = chances > chances.mean()
        got = stage.arms == arm
        parts = [
            f"{got[part].mean():.0%} of the {counted(part.sum(), stage.noun)} whose chances "
            f"average {chances[part].mean():.0%}"
            for part in (members, ~members)
        ]
        if facts.options is None or "design" in facts.options:
            remedy = (
                "The chances may be in another order than the rows: a plain array is matched by "
                "position. Give them as a Series with the rows' own index, as in "
                f"{in_python('designs.Bernoulli(len(data), p=data[COL])')}."
            )
        else:
            remedy = (
                f"Check that the column of {option('p')} holds each row's own chance of treatment, "
                "in the order of the rows, and not that of the arm it got."
            )
        yield (
            f"The assignment does not fit the declared chances: {' and '.join(parts)} are "
            f"{facts.state(arm, stage.declared.shape[1])} ({in_words(min(p, odd))}). With the "
            f"wrong chances, the estimate and its interval are wrong. {remedy}"
        )
        return


def by_stratum(facts: Facts, stage: Lottery, level: float) -> Advice:
    """The arms' shares differ between sites or strata, as when each had a lottery of its own."""
    if facts.options is None or facts.timeline is not None or stage.is_second:
        return
    tested = {column.name for column in facts.conditioned}  # by `balance`
    columns = [column for column in facts.possible_strata if column.name not in tested]
    for column in columns:
        share = level / 2 / len(columns)
        groups = column.codes(stage.units)
        p, arm, members = _odd_group(stage, groups, share)
        if p > share:
            p = _groups_differ(stage, groups, share)
        if p > share:
            continue
        tallies = Look(stage, (column,), np.arange(len(groups)), groups).tallies
        if ((tallies > 0).sum(axis=1) == 1).all():
            continue  # these are clusters, or the arm in other words
        got = stage.arms == arm
        value = show(column.values(stage.units[members][:1]).iloc[0])
        blocks = ",".join(filter(None, [facts.options.get("block"), column.name]))
        remedy = option("block", blocks)
        if not tallies.all():
            remedy += f" and {option('drop_unexposable', True)}"
        yield (
            f"The arms' shares differ by {column.name!r}: {got[members].mean():.0%} of the "
            f"{counted(members.sum(), stage.called(facts.noun))} where it is {value} are "
            f"{facts.state(arm, stage.chances.shape[1])}, and {got[~members].mean():.0%} of the "
            f"others ({in_words(p)}). The declared design has no such difference, so any "
            "difference in their outcomes biases the estimate. If each had chances of its own, "
            f"compare within them, with {remedy}{facts.instead_of('p')}."
        )
        return


def along_time(facts: Facts, stage: Lottery, level: float) -> Advice:
    """The arms' shares change with the time of entry, as when a rollout is ramped up."""
    orders = {name: ticks(times) for name, times in facts.entry_times.items()}
    if facts.timeline is not None:
        orders = {(facts.options or {}).get("period", "the periods"): facts.timeline.steps}
    elif facts.rows is not None and not orders:
        orders = {_ROWS: facts.rows}
    for name, times in orders.items():
        share = level / 2 / len(orders)
        times = times[stage.units]
        bins = _bins(times)
        p, arm = stage.lean(bins.astype(float), share)
        members = bins <= _turning_point(stage.surplus(arm), bins) if p <= share else None
        if members is None:
            p, arm, members = _odd_group(stage, bins, share)
        if p > share or (name == _ROWS and _rows_are_sorted(facts, stage)):
            continue
        got = stage.arms == arm
        noun = stage.called(facts.noun)
        where = "the first" if members[times.argmin()] else "a stretch of"
        yield (
            f"The arms' shares change along {name if name == _ROWS else repr(name)}: "
            f"{got[members].mean():.0%} of {where} {counted(members.sum(), noun)} are "
            f"{facts.state(arm, stage.chances.shape[1])}, and {got[~members].mean():.0%} of the "
            f"others ({in_words(p)}). The declared design has no such change, so any trend in the "
            "outcomes biases the estimate. If the chances were changed along the way, "
            f"{_by_phase(facts, stage, name, times)}."
        )
        return


def _turning_point(surplus: Floats, bins: Ints) -> int:
    """The last bin before the share changes most clearly."""
    before = np.bincount(bins).cumsum()[:-1]
    excess = np.bincount(bins, surplus - surplus.mean()).cumsum()[:-1]
    return int(np.argmax(excess**2 / (before * (len(bins) - before))))


def _rows_are_sorted(facts: Facts, stage: Lottery) -> bool:
    """Whether the rows seem sorted by their arm or by some column, and so not by their entry."""
    assert facts.rows is not None
    if stage.noun != "unit":
        return True  # the rows of a cluster are listed together, in an order that says nothing
    count = len(facts.rows) - 1
    before = np.random.default_rng(SEED).choice(count, min(count, _SAMPLE), replace=False)
    neighbours = np.argsort(facts.rows)[np.r_[before, before + 1]]
    block = (facts.options or {}).get("block")
    others = [column for column in facts.columns if column.name != block]
    for column in (LazyColumn.of("", pd.Index(facts.assignment)), *facts.outcomes, *others):
        first, second = np.split(column.codes(neighbours), 2)
        by_chance = 1 - np.sum((np.bincount(first + 1) / len(first)) ** 2)
        if np.mean(first != second) < by_chance / 2:
            return True
    # Among distinct numbers that are in order, only a count such as an id is surely no outcome.
    for column in (*facts.outcomes, *others):
        numbers = pd.to_numeric(column.values(neighbours).astype(object), errors="coerce")
        steps = np.subtract(*np.split(numbers.to_numpy(float, na_value=np.nan), 2))
        fewer, more = sorted([np.sum(steps > 0), np.sum(steps < 0)])
        if 3 * fewer < more and "id" not in column.words and np.mean(np.abs(steps) == 1) < 0.5:
            return True
    return False


def _by_phase(facts: Facts, stage: Lottery, name: str, times: Ints) -> str:
    """How to compare the arms only within spans of time."""
    if facts.options is None:
        code = "designs.from_assignment(assignment, blocks=phases, clusters=design.clusters)"
        return f"declare the phases as blocks, as in {in_python(code)}"
    if "length" in facts.options:
        return (
            "add columns for each row's run and chance of treatment, and give "
            f"{option('cluster', 'RUN')} and {option('p', 'CHANCE')}"
            f"{facts.instead_of_switchback()}"
        )
    spans = stage.given(times).counts
    is_usable = name != _ROWS and stage.noun == "unit" and not stage.is_second
    is_usable &= len(spans) <= _MOST_BLOCKS and spans.min() >= 2
    blocks = filter(None, [facts.options.get("block"), name if is_usable else "COL"])
    declared = option("block", ",".join(blocks)) + facts.instead_of("p")
    if is_usable:
        return f"compare within each {name!r}, with {declared}"
    return f"add a column that names the phases, and compare within them, with {declared}"


def balance(facts: Facts, stage: Lottery, level: float) -> Advice:
    """A column that the analysis conditions on differs between the arms by more than chance."""
    if not facts.conditioned:
        return
    # Each row of the columns follows one member, or in a marketplace several.
    follows = one_hot(stage.member)
    follows = follows if facts.weights is None else facts.weights @ follows
    share = level / len(facts.conditioned)
    for column in facts.conditioned:
        values = column.values
        is_number = values.dtype.kind in "iuf" and column.role not in _GROUPING
        if is_number:
            x = values.to_numpy(float, na_value=np.nan)
            p, arm = stage.lean(_tamed(x) @ follows, share)
        else:
            p, arm, x = _odd_group(stage, pd.factorize(values)[0], share, follows)
        if p > share:
            continue
        is_copy = facts.weights is None and _is_fixed_by(values, facts.assignment)
        if is_copy and column.role == "covariates":
            continue  # the estimator leaves it out, and says so
        got = (stage.arms == arm)[stage.member]
        units = f"the units that are {facts.state(arm, stage.chances.shape[1])}"
        if facts.weights is not None:
            got = follows @ stage.surplus(arm) > 0
            units = "the units that are more exposed than expected"
        elif stage.noun == "group":
            units = f"the units at saturation number {arm}"
        own, others = (pd.Series(x[part & np.isfinite(x)]).mean() for part in (got, ~got))
        found = f"averages {own:.4g} among {units}, and {others:.4g} among"
        if not is_number:
            value = show(values.iloc[x.argmax()])
            found = f"is {value} for {own:.1%} of {units}, and {others:.1%} of"
        harm = _HARMS.get(column.role, "choosing units by it biases the estimate")
        yield (
            f"{column.name!r} {found} the others ({in_words(p)}). Under the declared design, a "
            "column that was fixed before the assignment would be better balanced. If it was "
            "fixed, then the chances depended on it or rows were lost, and leaving it out only "
            f"hides that: declare the real blocks or chances. If treatment can change it, {harm}. "
            f"{_without(facts, column)}"
        )


def _is_fixed_by(values: pd.Series, assignment: Ints) -> bool:
    """Whether a column has one value in each arm."""
    return bool(joint_codes(assignment, values.to_numpy()).max() == joint_codes(assignment).max())


def _without(facts: Facts, column: Conditioned) -> str:
    """How to analyse without a column."""
    if column.role != "covariates":
        return f"Leave out {option(column.role)}."
    if facts.options is None:
        return f"Leave it out of {option('covariates')}."
    # A filled covariate brings an indicator of its gaps, which goes only if the covariate does.
    source = {column.name, column.name.removesuffix("_missing")}
    listed = {role: facts.options.get(role, ()) for role in ("covariates", "categorical")}
    kept = {role: [name for name in names if name not in source] for role, names in listed.items()}
    emptied = [role for role, names in listed.items() if names and not kept[role]]
    if not any(kept.values()):
        emptied += [name for name in ("fill_missing", "estimator") if name in facts.options]
        return f"Leave out {all_of(emptied)}."
    given = " and ".join(option(role, ",".join(names)) for role, names in kept.items() if names)
    return f"Adjust only for the others, with {given}{facts.instead_of(*emptied, whole=False)}."


def _tamed(x: Floats) -> Floats:
    """Numbers less their mean, with the outliers drawn in, and zero where missing."""
    known = np.isfinite(x)
    if not known.any():
        return np.zeros(len(x))
    present = x if known.all() else x[known]
    sample = (
        np.random.default_rng(SEED).choice(present, _SAMPLE) if len(present) > _SAMPLE else present
    )
    low, high = np.quantile(sample, [0.01, 0.99])
    x = np.clip(x, low, high) if low < high else x
    x = x / (np.abs(x[known]).max() or 1)
    return np.where(known, x - x[known].mean(), 0.0)


def _bins(values: Floats | Ints) -> Ints:
    """Up to `_BINS` groups of about equal size, numbered from 0 as the values rise."""
    sample = (
        np.random.default_rng(SEED).choice(values, _SAMPLE) if len(values) > _SAMPLE else values
    )
    cuts = np.unique(sample)
    if len(cuts) > _BINS:
        cuts = np.unique(np.sort(sample)[np.arange(_BINS) * len(sample) // _BINS])
    return np.searchsorted(cuts[1:], values, side="right")


def _odd_group(
    stage: Lottery, groups: Ints, level: float, follows: sparse.csr_array | None = None
) -> tuple[float, int, Bools]:
    """The group whose arms are least as expected: its p-value, the arm, and who is in it.

    The groups are of members, or of rows that `follows` ties to members, and −1 is none. The
    p-value allows for the choice of the group.
    """
    sizes = np.bincount(groups + 1)[1:]
    if len(sizes) < 2:
        return 1.0, 0, groups == 0
    variances = np.maximum(sizes * (1 - sizes / sizes.sum()), 1e-9)
    scores = np.zeros(len(sizes))
    for arm in stage.telling_arms:
        surplus = stage.surplus(arm) if follows is None else follows @ stage.surplus(arm)
        sums = np.bincount(groups + 1, surplus)[1:]
        scores += (sums - sizes * sums.sum() / sizes.sum()) ** 2 / variances
    inside = groups == (scores.argmax() if len(sizes) > 2 else 1)
    x = inside - (groups >= 0) * (inside.sum() / sizes.sum())
    choices = len(sizes) if len(sizes) > 2 else 1
    p, arm = stage.lean(x if follows is None else x @ follows, level / choices)
    return min(p * choices, 1.0), arm, inside


def _groups_differ(stage: Lottery, groups: Ints, level: float) -> float:
    """A p-value for whether the groups' shares differ, even if no one group stands out.

    A random half of the members shows which groups have too many of an arm. The other half, whose
    arms are still random given theirs, then tests that.
    """
    is_first = np.random.default_rng(SEED).random(len(groups)) < 0.5
    codes = groups + 1
    # Whether a label is missing may be an outcome, so the counts of those rows are taken as given.
    if stage.stratum is not None:
        stage = stage.given(2 * is_first + (groups < 0))
    elif groups.min() < 0:
        return 1.0
    sizes = np.maximum(np.bincount(codes, is_first), 1)
    sums = [np.bincount(codes, is_first * stage.surplus(arm)) for arm in stage.telling_arms]
    excess = max(sums, key=lambda each: each**2 @ (1 / sizes)) / sizes
    return stage.lean(~is_first * excess[codes], level, centre=False)[0]
