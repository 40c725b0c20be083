"""Several columns of treatments: their crossed arms, main effects and interactions."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np
import pandas as pd

import designs
from designs.arrays import Bools, Ints
from designs.errors import InputError, listing, warn
from designs.exposures.mappings import OwnArm
from designs.inputs import Groups
from designs.messages import option
from optvb.analysis.recipe import Analysis
from optvb.io.columns import Arms

_MOST_ARMS = 64


Term = tuple[Analysis, pd.Series]
"""The analysis of a main effect or an interaction, and the assignment in its design's arms."""


@dataclass(frozen=True)
class Factorial:
    """Factors by their columns' names. Each one's first level is its reference."""

    factors: dict[str, Arms]

    def __post_init__(self) -> None:
        if (count := np.prod(self._shape, dtype=float)) > _MOST_ARMS:
            raise InputError(
                f"The factors {listing(self.factors)} have {count:,.0f} combinations, and at most "
                f"{_MOST_ARMS} can be analysed. Name fewer factors, or merge their levels."
            )

    @property
    def crossed(self) -> Arms:
        """An arm for every combination of levels, named as in "N=1,P=0"."""
        codes = np.ravel_multi_index([arms.codes for arms in self.factors.values()], self._shape)
        levels = ([f"{name}={x}" for x in arms.names] for name, arms in self.factors.items())
        return Arms(np.asarray(codes), [",".join(cell) for cell in product(*levels)], False)

    @property
    def levels(self) -> dict[str, Ints]:
        """Each factor's level in each arm."""
        return dict(
            zip(self.factors, np.indices(self._shape).reshape(len(self._shape), -1), strict=True)
        )

    def terms(self, shared: Analysis, assignment: pd.Series) -> list[Term]:
        """Every main effect and interaction that the design can estimate.

        A main effect is averaged equally over the levels of the other factors. An interaction is a
        difference of such differences.
        """
        design = shared.design
        blocks = np.zeros(design.n, dtype=np.int64)
        if design.blocks is not None:
            blocks = Groups.parse(design.blocks, "blocks").codes
        names = self.crossed.names
        present = np.zeros((blocks.max() + 1, len(names)), dtype=bool)
        present[blocks, assignment.to_numpy()] = True
        cells = np.array(list(np.ndindex(*self._shape)))
        subsets = list(self._subsets())
        balanced = [self._is_balanced(present, cells, subset) for subset in subsets]
        strata = design.structure.classical
        has_fixed_arms = strata is not None and strata.arm_sizes is not None
        self._require_distinct(cells[present.any(axis=0)])
        if not (has_fixed_arms and any(balanced)):
            self._require_every_combination(np.asarray(present.any(axis=0)), has_fixed_arms)
        if present.all() or not (has_fixed_arms and any(balanced)):
            return [
                term
                for subset in subsets
                for term in self._contrasts(subset, cells[:, subset], names, shared, assignment)
            ]

        terms: list[Term] = []
        for subset in (subset for subset, kept in zip(subsets, balanced, strict=True) if kept):
            # Number the combinations of each block alike, so that one contrast fits every block.
            key = self._key(cells, subset)
            order = np.argsort(key, kind="stable")
            rank = np.empty(present.shape, dtype=np.int64)
            rank[:, order] = np.cumsum(present[:, order], axis=1) - 1
            z = pd.Series(rank[blocks, assignment.to_numpy()], assignment.index)
            renumbered = designs.from_assignment(z, blocks=design.blocks, clusters=design.clusters)
            arms = [
                " or ".join(
                    names[cell] for cell in np.flatnonzero((present & (rank == arm)).any(0))
                )
                for arm in range(renumbered.arms)
            ]
            levels = cells[order[present[0, order]]][:, subset]
            terms += self._contrasts(subset, levels, arms, replace(shared, design=renumbered), z)
        lost = [
            self._title(subset) for subset, kept in zip(subsets, balanced, strict=True) if not kept
        ]
        where = "The experiment has" if design.blocks is None else "Each block has"
        confounded = f" {listing(lost)} cannot be estimated, and is left out." * bool(lost)
        warn(
            f"{where} only {present[0].sum()} of the {len(names)} combinations of "
            f"{listing(self.factors)}.{confounded} Every other effect is averaged over the "
            "combinations that are there, so it can be mixed with interactions."
            + self._mixed_main_effects(present, cells),
            kind="confounded",
        )
        return terms

    def _require_distinct(self, seen: Ints) -> None:
        """Refuse two factors of which one follows from the other, in the combinations `seen`."""
        for pair in combinations(range(len(self.factors)), 2):
            together = len(np.unique(seen[:, pair], axis=0))
            if together == max(self._shape[k] for k in pair):
                finer, other = (list(self.factors)[k] for k in sorted(pair, key=self._coarseness))
                raise InputError(
                    f"The factors {finer!r} and {other!r} cannot be told apart, as each level of "
                    f"{finer!r} goes with only one of {other!r}. Their effects can only be "
                    f"estimated together, with {option('treatment', self._without(other))}.",
                    kind="aliased_factors",
                )

    def _coarseness(self, factor: int) -> int:
        return -self._shape[factor]

    def _without(self, factor: str) -> str:
        return ",".join(name for name in self.factors if name != factor)

    def _require_every_combination(self, seen: Bools, has_fixed_arms: bool) -> None:
        """Columns that mark separate arms are no factorial. Only coins can miss one by chance."""
        if seen.all() or not has_fixed_arms:
            return
        names = np.array(self.crossed.names, dtype=object)
        first, *_, last = names[seen]
        raise InputError(
            f"No unit has the combination {listing(names[~seen])}, so the main effects of "
            f"{listing(self.factors)} cannot be estimated. If the columns mark {seen.sum()} "
            f"separate arms, compare two of them, as with {option('contrast', f'{last} {first}')}.",
            kind="missing_combination",
        )

    def _mixed_main_effects(self, present: Bools, cells: Ints) -> str:
        """A sentence for each two factors whose levels do not meet equally often."""
        pairs = map(list, combinations(range(len(self.factors)), 2))
        blocks = present.sum(axis=0)
        return "".join(
            f" The levels of {listing(list(self.factors)[k] for k in pair)} do not meet equally "
            "often, so their main effects are mixed with each other too."
            for pair in pairs
            if np.ptp(np.bincount(self._key(cells, pair), blocks))
        )

    @property
    def _shape(self) -> list[int]:
        return [len(arms.names) for arms in self.factors.values()]

    def _subsets(self) -> Iterator[list[int]]:
        """The positions of each term's factors, with the main effects first."""
        for size in range(1, len(self.factors) + 1):
            yield from map(list, combinations(range(len(self.factors)), size))

    def _title(self, subset: list[int]) -> str:
        return ":".join(list(self.factors)[k] for k in subset)

    def _key(self, cells: Ints, subset: list[int]) -> Ints:
        """For each combination of all factors, a number for that of these."""
        shape = [self._shape[k] for k in subset]
        return np.asarray(np.ravel_multi_index(tuple(cells[:, subset].T), shape))

    def _is_balanced(self, present: Bools, cells: Ints, subset: list[int]) -> bool:
        """Whether every block has each combination of these factors equally often."""
        key = self._key(cells, subset)
        counts = present.astype(int) @ (key[:, None] == np.arange(key.max() + 1))
        return bool((counts == counts[0, 0]).all())

    def _contrasts(
        self, subset: list[int], levels: Ints, arms: list[str], shared: Analysis, z: pd.Series
    ) -> Iterator[Term]:
        """`levels` has each arm's level of each factor of the subset."""
        factors = [list(self.factors.items())[k] for k in subset]
        reference = (levels == 0).all(axis=1)
        # The control mean is that of the arms in which these factors are at their first levels.
        control = {arm: 1 / reference.sum() for arm in np.array(arms, dtype=object)[reference]}
        for chosen in product(*(range(1, len(each.names)) for _, each in factors)):
            signs = (1.0 * (levels == chosen) - (levels == 0)).prod(axis=1) / reference.sum()
            name = ":".join(
                title if each.binary else f"{title}[{each.names[level]} - {each.names[0]}]"
                for (title, each), level in zip(factors, chosen, strict=True)
            )
            contrast = {arm: float(sign) for arm, sign in zip(arms, signs, strict=True) if sign}
            term = replace(shared, exposure=OwnArm(arms), contrast=contrast, term=name)
            yield replace(term, control=control), z
