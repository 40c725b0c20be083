"""From the league's saved results to the tables and the picture of docs/league.md."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from benchmarks.league.contest import ARONOW_SAMII, INFORMED, OURS

RESULTS = Path(__file__).with_name("results.csv")
PAGE = Path(__file__).resolve().parents[2] / "docs" / "league.md"
PICTURE = PAGE.parent / "images" / "league.png"
COVERS = 0.935
_COLOURS = {"default": "#d55e00", "adjusted": "#0072b2"}
_MARKERS = {"default": "o", "adjusted": "s"}
_WIDEST = 2.0


def standings(results: pd.DataFrame) -> pd.DataFrame:
    """Ours beside the narrowest rival that covers, or else the one that covers most often."""
    rows = []
    for (design, kind), table in results.groupby(["design", "outcomes"], sort=False):
        table = table.set_index("method")
        others = table.drop(list(OURS))
        covering = others[others.coverage >= COVERS]
        best = covering.width.idxmin() if len(covering) else others.coverage.idxmax()
        row = {"design": design, "outcomes": kind, "rival": best, "covers": table.coverage[best]}
        for name in table.index.intersection([*OURS, INFORMED, ARONOW_SAMII]):
            row[name] = table.width[name] / table.width[best]
            row[f"{name} covers"] = table.coverage[name]
        rows.append(row)
    return pd.DataFrame(rows)


def markdown(table: pd.DataFrame) -> str:
    def percent(coverage: float) -> str:
        return f"{coverage:.1%}" if coverage >= COVERS else f"**{coverage:.1%}**"

    def cell(row: pd.Series, name: str) -> str:
        return "" if np.isnan(row[name]) else f"{row[name]:.2f}, {percent(row[f'{name} covers'])}"

    names = [name for name in (*OURS, INFORMED, ARONOW_SAMII) if table[name].notna().any()]
    lines = [["design", "outcomes", "best rival", *names], ["---"] * (3 + len(names))]
    for repeated, (_, row) in zip(table.design.duplicated(), table.iterrows(), strict=True):
        first = [
            "" if repeated else row.design,
            row.outcomes,
            f"{row.rival}: {percent(row.covers)}",
        ]
        lines.append([*first, *(cell(row, name) for name in names)])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def with_tables(page: str, table: pd.DataFrame) -> str:
    """The page, with the table under each `<!-- FIRST DESIGN to LAST DESIGN -->` written anew."""

    def renewed(found: re.Match) -> str:
        start, stop = (table.index[table.design == name] for name in found.group(2, 3))
        return found[1] + markdown(table.loc[start[0] : stop[-1]]) + "\n"

    return re.sub(r"(<!-- (.+) to (.+) -->\n\n)(?:\|.*\n)*\n?", renewed, page)


def draw(table: pd.DataFrame, path: Path) -> None:
    place = pd.Series(pd.factorize(table.design)[0], table.index)
    figure, (widths, coverages) = plt.subplots(
        ncols=2, sharey=True, figsize=(9, 0.33 * place.max() + 1.5), layout="constrained"
    )
    for (name, colour), shift in zip(_COLOURS.items(), (-0.17, 0.17), strict=True):
        style = {"color": colour, "marker": _MARKERS[name], "s": 22, "alpha": 0.75, "linewidths": 0}
        widths.scatter(np.minimum(table[name], _WIDEST), place + shift, **style)
        coverages.scatter(100 * table[f"{name} covers"], place + shift, **style)
    coverages.scatter(100 * table.covers, place, color="#555555", marker="|", s=40, linewidths=1)
    ticks = [0.5, 0.7, 1, 1.4, _WIDEST]
    widths.set(
        xscale="log", xlabel="mean width over the best rival's", ylim=(place.max() + 0.6, -0.6)
    )
    widths.set_xticks(ticks, [*map("{:g}".format, ticks[:-1]), f"{_WIDEST:g} or more"])
    widths.set_yticks(range(place.max() + 1), table.design.unique())
    widths.minorticks_off()
    coverages.set_xlabel("coverage of the 95% interval, %")
    for ax, line in ((widths, 1), (coverages, 95)):
        ax.axvline(line, color="black", linewidth=0.8, zorder=0)
        ax.tick_params(axis="y", length=0)
        for row in range(0, place.max() + 1, 2):
            ax.axhspan(row - 0.5, row + 0.5, color="#f0f0f0", zorder=-1)
    keys = [
        Line2D([], [], color=c, marker=_MARKERS[name], ls="", label=name)
        for name, c in _COLOURS.items()
    ]
    keys.append(Line2D([], [], color="#555555", marker="|", ls="", label="best rival"))
    figure.legend(handles=keys, loc="outside upper right", ncols=3, frameon=False)
    figure.savefig(path, dpi=110, metadata={"Software": None})
