"""A small table for each kind of experiment, with a column for every option to name."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd

import designs
import optvb
from benchmarks.marketplace import marketplace
from designs.arrays import Ints


@dataclass(frozen=True)
class Study:
    """The arguments of a call of `optvb.effects`."""

    data: pd.DataFrame
    keywords: dict[str, Any]
    samples: dict[str, list[Any]] = field(default_factory=dict)
    """Values to try for the options whose values depend on the kind of experiment."""

    def given(self, **keywords: Any) -> "Study":
        return replace(self, keywords=self.keywords | keywords)

    def assign(self, **columns: Any) -> "Study":
        return replace(self, data=self.data.assign(**columns))


def _table(z: Ints, **columns: Any) -> pd.DataFrame:
    """Units with these arms. `y` and `other` are outcomes, and `lost` marks rows to lose them."""
    n = len(z)
    rng = np.random.default_rng(n)
    x = rng.standard_normal(n)
    took = (rng.random(n) < np.where(z > 0, 0.9, 0.1)).astype(int)
    y = 8 + x + 2 * took + rng.standard_normal(n)
    common = {
        "id": np.arange(n),
        "z": z,
        "y": y,
        "other": 5 + z + rng.standard_normal(n),
        "lost": np.arange(n) % 13 == 5,
        "x": x,
        "patchy": np.where(np.arange(n) % 7 == 3, np.nan, rng.standard_normal(n)),
        "category": rng.integers(3, size=n),
        "sex": rng.choice(["f", "m"], n),
        "eligible": rng.random(n) < 0.85,
        "importance": rng.uniform(0.5, 3, n),
        "orders": rng.integers(2, 6, n),
        "took": took,
    }
    return pd.DataFrame(common | columns)


def _study(z: Ints, columns: dict[str, Any], **keywords: Any) -> Study:
    return Study(_table(z, **columns), {"outcome": "y", "treatment": "z"} | keywords)


def _sizes(count: int, largest: int) -> Ints:
    return np.repeat(np.arange(count), 1 + np.arange(count) * 7 % 11 % largest)


def complete() -> Study:
    return _study(designs.Complete(48, 20).sample(rng=0), {})


def three_arms() -> Study:
    z = designs.Complete(72, arm_sizes=[28, 24, 20]).sample(rng=0)
    return replace(_study(z, {}, contrast=(2, 0)), samples={"contrast": [[(1, 0), (2, 1)]]})


def factorial() -> Study:
    cell = designs.Complete(88, arm_sizes=[26, 22, 20, 20]).sample(rng=0)
    return _study(cell % 2, {"second": cell // 2}, treatment=["z", "second"])


def unequal_coins() -> Study:
    chance = np.tile([0.3, 0.45, 0.6], 18)
    return _study(designs.Bernoulli(54, chance).sample(rng=0), {"chance": chance}, p="chance")


def blocks() -> Study:
    block = np.repeat(np.arange(5), [2, 4, 12, 16, 20])
    z = designs.Blocked(block, dict(enumerate([1, 2, 4, 10, 8]))).sample(rng=0)
    return _study(z, {"block": block}, block="block")


def blocked_clusters() -> Study:
    cluster = _sizes(24, 4)
    z = designs.Clustered(cluster, designs.Blocked(np.arange(24) // 6, 3)).sample(rng=0)
    columns = {"cluster": cluster, "block": cluster // 6}
    return _study(z, columns, cluster="cluster", block="block")


def two_stages() -> Study:
    group = np.repeat(np.arange(12), np.tile([4, 8, 8], 4))
    arm = designs.TwoStage(group, designs.Complete(12), [0.25, 0.75]).sample(rng=0)
    columns = {"group": group, "saturation": np.where(arm // 2, "high", "low")}
    contrast = ("treated:high", "control:low")
    study = _study(arm % 2, columns, group="group", saturation="saturation", contrast=contrast)
    return replace(study, samples={"contrast": [("treated:high", "control:high")]})


def _on_network(z: Ints, columns: dict[str, Any], **keywords: Any) -> Study:
    ties = nx.to_pandas_edgelist(nx.watts_strogatz_graph(len(z), 2, 0.3, seed=1))
    ties = ties.set_axis(["from", "to"], axis=1)
    ends = {"edges": ties, "source": "from", "target": "to", "undirected": True}
    return _study(z, columns, **ends, **keywords)


def network() -> Study:
    z = designs.Bernoulli(60, 0.3).sample(rng=1)
    study = _on_network(z, {}, p=0.3, contrast=("direct", "control"))
    return replace(study, samples={"contrast": [("indirect", "control")]})


def neighbour_counts() -> Study:
    z = designs.Complete(80, 24).sample(rng=1)
    contrast = ("control:1+", "control:0")
    return _on_network(z, {}, exposure="count", cuts=[1], contrast=contrast)


def clustered_network() -> Study:
    cluster = _sizes(24, 4)
    z = designs.Clustered(cluster, designs.Bernoulli(24)).sample(rng=1)
    return _on_network(z, {"cluster": cluster}, cluster="cluster", p=0.5, exposure="global")


def switchback() -> Study:
    series, hour = np.divmod(np.arange(72), 36)
    period = pd.Timestamp("2024-01-01") + pd.to_timedelta(hour, "h")
    z = designs.switchback(period, 3, series=series).sample(rng=1)
    when = {"period": "period", "series": "series", "length": 3, "carryover": 1}
    return _study(z, {"period": period, "series": series}, **when)


def market() -> Study:
    graph = marketplace(60, 150, 330, community=3)
    graph = graph[graph.sum(axis=1) > 0].tocoo()
    strength = np.random.default_rng(0).uniform(1, 3, graph.nnz)
    edges = pd.DataFrame({"source": graph.row, "target": graph.col, "strength": strength})
    z = designs.Bernoulli(150).sample(rng=0)
    exposure = np.bincount(graph.row, strength * z[graph.col]) / np.bincount(graph.row, strength)
    items = pd.DataFrame({"id": np.arange(150), "z": z})
    sides = {"bipartite": True, "edges": edges, "weight": "strength", "assignment": items}
    study = _study(1 * (exposure > 0.5), {}, p=0.5, **sides)
    return replace(study, data=study.data.drop(columns="z"))


def given_design() -> Study:
    design = designs.Blocked(pd.Series(np.arange(56) // 7), shares=[0.6, 0.4])
    return _study(design.sample(rng=0), {}, design=design, id="id")


def given_bound() -> Study:
    design = designs.Blocked(pd.Series(np.arange(48) // 8), 3)
    return _study(design.sample(rng=0), {}, bound=optvb.optimize(optvb.Problem(design)), id="id")


STUDIES: dict[str, Callable[[], Study]] = {
    study.__name__: study
    for study in (
        *(complete, three_arms, factorial, unequal_coins, blocks, blocked_clusters, two_stages),
        *(network, neighbour_counts, clustered_network, switchback, market),
        *(given_design, given_bound),
    )
}
