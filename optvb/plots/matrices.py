"""The spectra and the patterns of a problem's matrices."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from designs.arrays import Floats, Ints
from designs.errors import InputError, TooLargeError
from designs.inputs import as_choice, as_count
from optvb.bounds.bound import Bound
from optvb.matrices import Matrix
from optvb.plots.axes import BLUE, GREEN, ORANGE, PINK, axes, ink, literal, plain_ticks, require_few
from optvb.plots.lettering import lettered
from optvb.problem.problem import Problem
from optvb.solvers.verify import scales

_LARGEST_BLOCK = 4000
_LINES = (("--", "s"), ("-.", "^"), (":", "D"), ((0, (5, 1, 1, 1, 1, 1)), "v"), ((0, (9, 3)), "P"))
_MOST_MARKERS = 30
_TITLES = {
    "unobservable": "Unobservable pairs Ω, in black",
    "covariance": "Covariance A",
    "bound": "Bound B",
    "slack": "Slack S = B − A",
}
_FAINTEST = 1e-3
_MOST_NUMBERED = 8
_MOST_SHOWN = 2000


@lettered
def spectra(bounds: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the eigenvalues of the covariance A and of each bound B, in descending order.

    A problem with a connected part of over 4,000 potential outcomes is refused.

    Parameters
    ----------
    bounds : Bound, list, mapping or Problem
        A bound, a list of up to five for one problem, or a mapping from label to bound. A problem
        gives A alone.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    named = [] if isinstance(bounds, Problem) else _as_bounds(bounds)
    problem = named[0][1].problem if named else bounds
    matrices = [problem.covariance, *(bound.matrix for _, bound in named)]
    for matrix in matrices:
        _require_decomposable(matrix)
    ax, values = axes(ax), [_eigenvalues(matrix) for matrix in matrices]
    ranks = np.arange(1, len(problem.covariance) + 1)
    few = len(ranks) <= _MOST_MARKERS
    ax.plot(ranks, values[0], color=ink(), marker="o" * few, label="A, the covariance")
    colours = cycle((BLUE, ORANGE, GREEN, PINK))
    for (name, _), spectrum, (line, marker) in zip(named, values[1:], _LINES, strict=False):
        style = {"linestyle": line, "marker": marker * few, "fillstyle": "none", "markersize": 9}
        ax.plot(ranks, spectrum, color=next(colours), label=f"B, {literal(name)}", **style)
    # A hub's eigenvalue would flatten all the others.
    typical = np.median(values[0][values[0] > 1e-12 * values[0][0]]) if values[0][0] > 0 else np.inf
    if max(spectrum[0] for spectrum in values) > 50 * typical:
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(typical)))
        ax.autoscale_view()
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.set(xlabel="rank", ylabel="eigenvalue")
    ax.legend(loc="upper right", frameon=False, handlelength=3.5)
    return ax


def _as_bounds(bounds: Any) -> list[tuple[object, Bound]]:
    several = isinstance(bounds, Mapping | list | tuple)
    listed = (
        list(bounds.values() if isinstance(bounds, Mapping) else bounds) if several else [bounds]
    )
    if not all(isinstance(bound, Bound) for bound in listed):
        raise TypeError("Expected a Problem, a Bound, a list of bounds or a mapping to bounds.")
    if not listed:
        raise InputError("There are no bounds. Give at least one, or a problem.")
    require_few(len(listed), "bounds", len(_LINES))
    first, *others = (bound.problem.covariance for bound in listed)
    probe = np.random.default_rng(0).standard_normal(len(first))
    if not all(
        len(A) == len(first) and np.allclose(A @ probe, first @ probe, atol=0) for A in others
    ):
        raise InputError("The bounds are for different covariances. Draw each on its own axes.")
    names = (
        list(bounds) if isinstance(bounds, Mapping) else [bound.display_name for bound in listed]
    )
    return list(zip(names, listed, strict=True))


def _require_decomposable(matrix: Matrix) -> None:
    layout = matrix.layout
    work = sum(float(stack.size) * stack.shape[1] ** 2 for stack in layout.stacks)
    if work > _LARGEST_BLOCK**3 or layout.cells > 4 * _LARGEST_BLOCK**2:
        raise TooLargeError(
            f"The spectrum of {len(matrix):,} potential outcomes, in connected parts of up to "
            f"{layout.largest:,}, would take too long. Draw a smaller version of the design, or "
            "a part of this one with plots.pattern."
        )


def _eigenvalues(matrix: Matrix) -> Floats:
    parts = [
        np.linalg.eigvalsh(matrix.submatrices(stack)).ravel() for stack in matrix.layout.stacks
    ]
    return np.sort(np.concatenate(parts))[::-1]


@lettered
def pattern(
    source: Problem | Bound,
    *,
    matrix: str | None = None,
    max_units: int = 100,
    ax: Axes | None = None,
) -> Axes:
    """Draw a matrix: by default a problem's unobservable pairs, or a bound's slack.

    Darkness is an entry's size relative to the diagonal of A, so that pictures of one problem share
    a scale. Up to 8 potential outcomes, the entries are printed too.

    Parameters
    ----------
    source : Problem or Bound
        What holds the matrix.
    matrix : {"unobservable", "covariance", "slack", "bound"}, optional
        Which matrix to draw. The last two need a bound.
    max_units : int, default 100
        Only this many of the first units are shown, and the title then says so.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.
    """
    if not isinstance(source, Problem | Bound):
        raise TypeError(f"Expected a Problem or a Bound, not {type(source).__name__}.")
    problem = source.problem if isinstance(source, Bound) else source
    choices = tuple(_TITLES)[: 2 if source is problem else 4]
    default = "unobservable" if source is problem else "slack"
    matrix = as_choice(default if matrix is None else matrix, "matrix", choices)
    entries, units = _first_entries(problem, as_count(max_units, "max_units", 1))
    shown = entries.ravel()
    require_few(entries.shape[1], "units", _MOST_SHOWN // len(entries), "Give max_units of")
    ax = axes(ax, 5.6, 4.8)
    if matrix == "unobservable":
        ax.imshow(problem.unobservable.submatrix(shown), cmap="Greys", vmin=0, vmax=1)
    else:
        A = problem.covariance.submatrix(shown)
        M = source.matrix.submatrix(shown) if isinstance(source, Bound) else A
        _shade(ax, {"covariance": A, "bound": M, "slack": M - A}[matrix], A)
    _label_entries(ax, problem, entries)
    noun = "potential outcomes" if problem.design is None else "units"
    part = f"\nthe first {entries.shape[1]:,} of {units:,} {noun}" * (entries.shape[1] < units)
    ax.set_title(_TITLES[matrix] + part)
    return ax


def _first_entries(problem: Problem, most: int) -> tuple[Ints, int]:
    """The positions of the first units' outcomes, an exposure a row; and the number of units."""
    order, experiment = len(problem.covariance), problem.experiment_or_none
    units = order if experiment is None else len(experiment.estimand.units)
    return np.arange(0, order, units)[:, None] + np.arange(min(units, most)), units


def _shade(ax: Axes, M: Floats, A: Floats) -> None:
    factors = scales(A[None], A[None])[0]
    sizes = np.abs(M) * np.outer(factors, factors)
    if len(M) > _MOST_NUMBERED:
        image = ax.imshow(sizes.clip(_FAINTEST, 1), cmap="Greys", norm=LogNorm(_FAINTEST, 1))
        label = "size of entry, relative to the diagonal of A"
        bar = ax.figure.colorbar(image, ax=ax, label=label, extend="both", shrink=0.8)
        plain_ticks(bar.ax.yaxis)
        return
    ax.imshow(sizes.clip(max=3), cmap="Greys", vmin=0, vmax=6)  # light enough to write on
    for (row, column), size in np.ndenumerate(sizes):
        text = f"{M[row, column]:.2g}".replace("-", "−") if size > 1e-6 else "0"
        ax.text(column, row, text, color="black", ha="center", va="center", size="small")


def _label_entries(ax: Axes, problem: Problem, entries: Ints) -> None:
    """Name each outcome if they are few, or else each exposure's block."""
    blocks, size = entries.shape
    for edge in np.arange(1, blocks) * size - 0.5:
        ax.axhline(edge, color=BLUE, linewidth=0.8)
        ax.axvline(edge, color=BLUE, linewidth=0.8)
    if problem.design is None:
        ax.set(xlabel="potential outcome", ylabel="potential outcome")
        ax.locator_params(integer=True)
        return
    if entries.size <= _MOST_NUMBERED:
        ticks, name = np.arange(entries.size), "unit: exposure"
        labels = [literal(f"{unit}: {level}", 20) for level, unit in problem.index[entries.ravel()]]
        ax.set_xticks(ticks, labels, rotation=40, ha="right", rotation_mode="anchor")
        ax.set_yticks(ticks, labels)
    else:
        ticks, name = (np.arange(blocks) + 0.5) * size - 0.5, "units, by exposure"
        labels = [literal(level, 16) for level, _ in problem.index[entries[:, 0]]]
        ax.set_xticks(ticks, labels)
        ax.set_yticks(ticks, labels, rotation=90, va="center")
    ax.tick_params(length=0)
    ax.set(xlabel=name, ylabel=name)
