"""Exposure by the number, or the share, of a unit's neighbours that are treated."""

from abc import abstractmethod
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from designs.arrays import Ints
from designs.errors import InputError, listing, show
from designs.exposures.ruled import RuleExposure
from designs.exposures.rules import NO_LIMIT, Rules
from designs.inputs import as_count

_ROUNDING = 1e-12
"""So that 7 of 100 reaches a cut of 0.07, though 0.07 * 100 is above 7 in floating point."""


class _BinnedExposure(RuleExposure):
    """Bins of treated neighbours, crossed or not with the unit's own treatment."""

    def __init__(self, graph: Any, cuts: tuple[float, ...], own: Any, treated: Any) -> None:
        if not isinstance(own, bool | np.bool_):
            raise InputError(f"own must be True or False, not {show(own)}.")
        self.cuts, self.own = cuts, bool(own)
        self.treated = None
        if treated is not None:
            self.treated = tuple(
                as_count(arm, "An arm in treated") for arm in _several(treated, "treated")
            )
        bins = self._bins()
        if any(a >= b for a, b in pairwise(cuts)) or len(set(bins)) < len(bins):
            raise InputError(f"cuts must be distinct and ascending, not {listing(cuts)}.")
        prefixes = ("control:", "treated:") if own else ("",)
        self.levels = tuple(prefix + name for prefix in prefixes for name in bins)
        self.summary = f"own treatment and {self.summary}" if own else self.summary
        super().__init__(graph)

    @abstractmethod
    def _bins(self) -> list[str]:
        """The name of each bin."""

    @abstractmethod
    def _thresholds(self, degrees: Ints) -> Ints:
        """Cuts by degrees: the fewest treated neighbours that reach the cut."""

    def rules_for(self, arms: int, degrees: Ints) -> Rules:
        chosen = self.treated or (1,)
        treated = np.isin(np.arange(max(arms, max(chosen) + 1)), chosen)
        own = np.array([~treated, treated] if self.own else [np.ones_like(treated)])
        edges = np.pad(self._thresholds(degrees), [(1, 1), (0, 0)])
        edges[-1] = NO_LIMIT + 1
        low, high = (np.tile(x[:, None], (len(own), 1, 1)) for x in (edges[:-1], edges[1:] - 1))
        own = np.repeat(own, len(self.cuts) + 1, axis=0)
        return Rules(np.arange(len(own)), own, treated[None], low, high)

    def require_arms(self, arms: int, other: str) -> None:
        if self.treated is None and arms > 2:
            raise InputError(
                f"The {other} has {arms} arms. Say which of them count as treated, as in "
                "treated=[1, 2], or keep them apart with CrossedExposure."
            )
        if self.treated and other == "design" and max(self.treated) >= arms:
            raise InputError(
                f"treated names arm {max(self.treated)}, but the design's arms are 0 to "
                f"{arms - 1}. Choose among those."
            )


class CountExposure(_BinnedExposure):
    """Exposure by a unit's own treatment and the number of its neighbours that are treated.

    The default levels are "control:0", "control:1", "control:2+", "treated:0", "treated:1" and
    "treated:2+".

    Parameters
    ----------
    graph : networkx graph or adjacency matrix
        The network, as for `NeighborExposure`.
    cuts : sequence of int, default (1, 2)
        The counts at which a new bin starts. For example, `[1, 3]` gives "0", "1-2" and "3+".
    own : bool, default True
        Whether the unit's own treatment matters. If not, the levels are the bins alone.
    treated : int or sequence of int, optional
        The arm, or the arms, that count as treated. It is needed with more than two arms.

    Attributes
    ----------
    cuts, own, treated
        The options that were given.

    Examples
    --------
    >>> import designs, networkx as nx
    >>> designs.CountExposure(nx.path_graph(3))([1, 0, 1]).tolist()
    ['treated:0', 'control:2+', 'treated:0']
    """

    summary = "the number of treated neighbours"

    def __init__(
        self, graph: Any, *, cuts: Any = (1, 2), own: bool = True, treated: Any = None
    ) -> None:
        cuts = tuple(as_count(cut, "A cut", 1) for cut in _several(cuts, "cuts"))
        super().__init__(graph, cuts, own, treated)

    def _bins(self) -> list[str]:
        closed = [f"{a}" if b == a + 1 else f"{a}-{b - 1}" for a, b in pairwise((0, *self.cuts))]
        return [*closed, f"{self.cuts[-1]}+"]

    def _thresholds(self, degrees: Ints) -> Ints:
        return np.array(self.cuts)[:, None]


class ShareExposure(_BinnedExposure):
    """Exposure by a unit's own treatment and the share of its neighbours that are treated.

    The default levels are "control:0-50%", "control:50-100%", "treated:0-50%" and
    "treated:50-100%". A unit without neighbours has a share of zero.

    Parameters
    ----------
    graph : networkx graph or adjacency matrix
        The network, as for `NeighborExposure`.
    cuts : sequence of float, default (0.5,)
        The shares, from 0 to 1, at which a new bin starts. A share that equals a cut is in the bin
        above it, except that a cut at 0 gives "0%" a bin of its own.
    own : bool, default True
        Whether the unit's own treatment matters. If not, the levels are the bins alone.
    treated : int or sequence of int, optional
        The arm, or the arms, that count as treated. It is needed with more than two arms.

    Attributes
    ----------
    cuts, own, treated
        The options that were given.

    Examples
    --------
    >>> import designs, networkx as nx
    >>> designs.ShareExposure(nx.path_graph(3))([1, 0, 0]).tolist()
    ['treated:0-50%', 'control:50-100%', 'control:0-50%']
    """

    summary = "the share of treated neighbours"

    def __init__(
        self, graph: Any, *, cuts: Any = (0.5,), own: bool = True, treated: Any = None
    ) -> None:
        cuts = _several(cuts, "cuts")
        if not all(isinstance(cut, Real) and 0 <= float(cut) <= 1 for cut in cuts):
            raise InputError(
                f"cuts must be shares from 0 to 1, not {listing(cuts)}. Write 25% as 0.25."
            )
        super().__init__(graph, tuple(map(float, cuts)), own, treated)

    def _bins(self) -> list[str]:
        edges = pairwise(100 * cut for cut in (0, *self.cuts, 1))
        return [f"{a:.4g}%" if a == b else f"{a:.4g}-{b:.4g}%" for a, b in edges]

    def _thresholds(self, degrees: Ints) -> Ints:
        return np.maximum([fewest_reaching(cut, degrees) for cut in self.cuts], 1)


def fewest_reaching(share: float, degrees: Ints) -> Ints:
    """For each degree, the fewest neighbours that make up at least this share."""
    return np.ceil(share * degrees * (1 - _ROUNDING)).astype(np.int64)


def _several(values: Any, name: str) -> list[Any]:
    """One value or a collection of them, as a list that is not empty."""
    listed = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    if not listed:
        raise InputError(f"{name} is empty. Give at least one number.")
    return listed
