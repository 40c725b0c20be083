"""Exact exposure probabilities under the classical designs, at any size."""

from collections.abc import Hashable
from functools import partial

import numpy as np
from scipy import sparse

from designs.arrays import Bools, Floats, Ints, one_hot
from designs.exposures.distant import Distant
from designs.exposures.probabilities import (
    TINY,
    Exchangeability,
    ExposureProbabilities,
    LocalProbabilities,
)
from designs.exposures.rules import ANY, NO_LIMIT, NONE, SOME, Rules
from designs.structure import Strata


class ArmProbabilities(ExposureProbabilities):
    """Without interference."""

    method = "closed_form"

    def __init__(self, strata: Strata, levels: tuple[Hashable, ...]) -> None:
        self.strata = strata
        self.first = strata.probabilities[strata.cluster]
        self.levels = levels

    def pairs(self, rows: Ints, columns: Ints) -> Floats:
        return self.together(rows[:, :, None], columns[:, None, :])

    def together(self, rows: Ints, columns: Ints) -> Floats:
        strata = self.strata
        a, i = np.divmod(rows, len(self.first))
        b, j = np.divmod(columns, len(self.first))
        p, q, same_arm = self.first[i, a], self.first[j, b], a == b
        joint = np.maximum(p * q, TINY * ((p > 0) & (q > 0)))
        if (sizes := strata.arm_sizes) is not None:
            s, t = strata.stratum[strata.cluster[i]], strata.stratum[strata.cluster[j]]
            total = sizes.sum(axis=1)
            ways = sizes[s, a] * (sizes[t, b] - same_arm)
            joint = np.where(s == t, ways / np.maximum(total * (total - 1), 1)[s], joint)
        return np.where(strata.cluster[i] == strata.cluster[j], p * same_arm, joint)

    def covariance(self, rows: Ints, columns: Ints) -> Floats:
        strata = self.strata
        a, i = np.divmod(rows, len(self.first))
        b, j = np.divmod(columns, len(self.first))
        first, second = strata.cluster[i], strata.cluster[j]
        p = self.first[i, a]
        q = self.first[j, b]
        # Not π − pq, which cancels to one part in n: a stratum's indicators have a constant sum.
        others = np.maximum(np.bincount(strata.stratum) - 1, 1)[strata.stratum[first]]
        covariance = (p * q - p * (a == b)) / np.where(first == second, -1, others)
        return np.where(strata.stratum[first] == strata.stratum[second], covariance, 0.0)

    @property
    def exchangeability(self) -> Exchangeability:
        stratum = self.strata.stratum
        return Exchangeability(self.strata.cluster, stratum, [np.bincount(stratum)[stratum]])

    def components(self, events: Ints) -> Ints:
        return self.strata.stratum[self.strata.cluster[events % len(self.first)]]


class NeighborProbabilities(LocalProbabilities):
    """With exposure to neighbours. The counting is in `chain_rule`."""

    def __init__(
        self,
        strata: Strata,
        levels: tuple[Hashable, ...],
        adjacency: sparse.csr_array,
        rules: list[tuple[int, int]],
    ) -> None:
        """`rules` has, for each level, the unit's own arm and the condition on its neighbours."""
        from designs.exposures import chain_rule

        self.levels, self.strata = levels, strata
        n, clusters = len(strata.cluster), len(strata.stratum)
        self._membership = one_hot(strata.cluster, clusters)
        self._reach = adjacency @ self._membership
        self._reach.sort_indices()
        arms, self._rules = np.array(rules, np.int64).T.copy()
        low, high = (self._rules == SOME) * 1, np.where(self._rules == NONE, 0, NO_LIMIT)
        own, treated = arms[:, None] == [0, 1], np.array([[False, True]])
        table = Rules(np.arange(len(arms)), own, treated, low[:, None, None], high[:, None, None])
        self.network_rules = adjacency, partial(_same_rules, table)
        fixed = strata.arm_sizes
        self._model = chain_rule.Model(
            own=strata.cluster.astype(np.int64),
            starts=self._reach.indptr.astype(np.int64),
            neighbors=self._reach.indices.astype(np.int64),
            stratum=strata.stratum.astype(np.int64),
            urn=np.array(strata.probabilities if fixed is None else fixed, float, order="C"),
            depletion=float(fixed is not None),
            arms=arms,
            rules=self._rules,
        )
        self._singles = chain_rule.singles(self._model)
        self.first = self._singles.reshape(-1, n).T.copy()

    def pairs(self, rows: Ints, columns: Ints) -> Floats:
        from designs.exposures import chain_rule

        rows, columns = (np.array(events, np.int64, order="C") for events in (rows, columns))
        return chain_rule.pairs(self._model, self._singles, rows, columns)

    def touched(self, events: Ints) -> sparse.csr_array:
        level, unit = np.divmod(events, len(self.first))
        looks_around = sparse.diags_array((self._rules[level] != ANY).astype(float))
        clusters = self._membership[unit] + looks_around @ self._reach[unit]
        clusters.eliminate_zeros()
        return clusters

    def distant(self, events: Ints, large: Bools) -> Distant:
        strata, (level, unit) = self.strata, np.divmod(events, len(self.first))
        assert strata.arm_sizes is not None
        arm, rule, own = self._model.arms[level], self._rules[level], self._membership[unit]
        others = (self.touched(events) != 0).astype(float) - own
        # An empty arm is never drawn from, so the tickets of a term that asks for it do not count.
        control, treated = (
            one_hot(strata.stratum) @ sparse.diags_array((large & (sizes > 0)).astype(float))
            for sizes in strata.arm_sizes.T
        )
        own_control = sparse.diags_array(1.0 - arm) @ own @ control
        own_treated = sparse.diags_array(1.0 * arm) @ own @ treated
        # "Some neighbour is treated" is the unit's own arm, less the case that none is.
        alone = strata.probabilities[strata.cluster[unit], arm]
        first = np.where(rule == SOME, alone / self._singles[events], 0.0)
        return Distant.of(
            sparse.vstack([own_control, own_control + others @ control]),
            sparse.vstack([own_treated, own_treated]),
            np.c_[first, 1 - first],
            strata.arm_sizes,
        )


def _same_rules(rules: Rules, arms: int, degrees: Ints) -> Rules:
    """Whether any neighbour is treated is asked alike of every degree."""
    return rules


class LeftoverProbabilities(ArmProbabilities):
    """Given its arm sizes, each block is completely randomized. These average over the sizes."""

    def __init__(self, strata: Strata, levels: tuple[Hashable, ...]) -> None:
        assert strata.roundings is not None
        super().__init__(strata, levels)
        sizes, kind = np.unique(np.bincount(strata.stratum), return_inverse=True)
        self._kind = kind[strata.stratum[strata.cluster]]
        pairs = np.maximum(sizes * (sizes - 1), 1)[:, None, None]
        self._within = np.array([each.ordered_pairs for each in strata.roundings]) / pairs
        self._excess = np.array([each.covariance for each in strata.roundings]) / pairs

    def together(self, rows: Ints, columns: Ints) -> Floats:
        return self._among_blockmates(self._within, rows, columns, super().together(rows, columns))

    def covariance(self, rows: Ints, columns: Ints) -> Floats:
        from_random_sizes = self._among_blockmates(self._excess, rows, columns, 0.0)
        return super().covariance(rows, columns) + from_random_sizes

    def _among_blockmates(
        self, table: Floats, rows: Ints, columns: Ints, otherwise: Floats | float
    ) -> Floats:
        """The table's entries for different clusters of one block."""
        a, i = np.divmod(rows, len(self.first))
        b, j = np.divmod(columns, len(self.first))
        first, second = self.strata.cluster[i], self.strata.cluster[j]
        mates = (self.strata.stratum[first] == self.strata.stratum[second]) & (first != second)
        return np.where(mates, table[self._kind[i], a, b], otherwise)
