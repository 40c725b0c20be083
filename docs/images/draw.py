"""Draw the pictures of the README and the manual: `python docs/images/draw.py`."""

import re
from contextlib import chdir
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import designs
import optvb

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]


def examples(page):
    """Run a page's Python blocks in turn, and give each one's names after it has run."""
    names = {}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        exec(block, names)
        yield names


def save(name):
    plt.savefig(HERE / name, dpi=110, metadata={"Software": None})
    plt.close("all")


def readme():
    """The README's example, whose true effect is 1, once and then 2,000 times."""
    names = next(examples(ROOT / "README.md"))
    y, z = names["people"].usage.to_numpy(), names["people"].offer.to_numpy()
    graph = nx.from_pandas_edgelist(names["friends"])
    exposure = designs.NeighborExposure(graph)
    design = designs.Bernoulli(len(y), 0.2)
    problem = optvb.Problem(design, exposure=exposure, contrast=("direct", "control"))
    bounds = {"optvb": optvb.optimize(problem), "Aronow–Samii": optvb.aronow_samii(problem)}
    control = y - np.where(z, 1, 0.4 * (exposure(z) == "indirect"))  # as examples/simulate.py
    _, (once, often) = plt.subplots(2, figsize=(7.2, 3.7), layout="constrained")
    results = {name: bound.estimate(y, z) for name, bound in bounds.items()}
    optvb.plots.intervals(results, truth=1, ax=once).set_ylabel("bound")
    table = optvb.simulate({"direct": control + 1, "control": control}, bounds, draws=2000, rng=0)
    bars = often.barh(list(bounds), table.width, height=0.55, color=["#0072b2", "#666666"])
    labels = [f"{row.width:.2f}, covering {row.coverage:.1%}" for row in table.itertuples()]
    often.bar_label(bars, labels, label_type="center", color="white")
    often.set(xlabel="mean width of the 95% interval", ylabel="bound", ylim=(1.6, -0.6))
    for ax, title in ((once, "One simulated experiment"), (often, "2,000 of them")):
        ax.set_title(title, loc="left", size="medium", weight="bold")
    save("intervals.png")


def growth():
    """The first table of performance.md, for the networks that it has at several sizes."""
    text = (HERE.parent / "performance.md").read_text(encoding="utf-8").replace(",000", "000")
    _, axes = plt.subplots(ncols=2, figsize=(8, 3.2), layout="constrained")
    for name, marker in {"benchmark": "o", "spatial clusters": "s"}.items():
        rows = re.findall(rf"\| {name} \| (\d+) \| ([\d.]+) s \| ([\d.]+) GB", text)
        units, *costs = np.array(rows, dtype=float).T
        for ax, cost in zip(axes, costs, strict=True):
            ax.loglog(units, cost, marker=marker, label=name)
    for ax, label, last in zip(axes, ("seconds", "peak memory, GB"), (100, 20), strict=True):
        ax.loglog(
            [1e4, 1e6], [last / 100, last], ":", color="0.4", label="in proportion to the units"
        )
        ax.set(xlabel="units", ylabel=label)
        ax.xaxis.set_major_formatter("{x:,.0f}")
        ax.yaxis.set_major_formatter("{x:g}")
    axes[0].legend(frameon=False)
    save("growth.png")


def manual():
    """Each block of plots.md that draws is followed by its picture."""
    page = HERE.parent / "plots.md"
    pictures = iter(re.findall(r"\(images/(.*?)\)", page.read_text(encoding="utf-8")))
    for _ in examples(page):
        if plt.get_fignums():
            save(next(pictures))


def planning():
    """The first block of planning.md that draws."""
    for _ in examples(HERE.parent / "planning.md"):
        if plt.get_fignums():
            save("plan.png")
            return


if __name__ == "__main__":
    plt.switch_backend("agg")
    with chdir(ROOT):
        readme()
        growth()
        manual()
        planning()
