"""Cross every design, exposure, estimator and question with generated populations.

A cell is named EXPERIMENT/GROWTH/ESTIMATOR/QUESTION/POPULATION. A pattern picks cells: each part
may have wildcards and commas, and a part that is empty or left out matches anything.

    python -m benchmarks.sweep                                  the default sample of the cells
    python -m benchmarks.sweep '*clusters//hajek,adjusted/effect'     every cell that matches
    python -m benchmarks.sweep '//adjusted//bias' --factor 8    the worst bias, which is quick

It exits with status 1 if a cell fails, but for the cause that docs/calibration.md explains.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd

from benchmarks.sweep import summary
from benchmarks.sweep.cache import ROOT, Cache
from benchmarks.sweep.cells import EXPLAINED, Cell, Effort, every_cell, is_screened, run
from benchmarks.sweep.coverage import LEAST_COVERAGE, falls_short


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(usage=__doc__)
    add = parser.add_argument
    add("patterns", nargs="*")
    add("--sample", action="store_true", help="only those matches that are in the default sample")
    add("--seeds", type=int, default=2, help="generated populations of each family")
    add("--factor", type=int, default=Effort.factor, help="by how much an experiment grows")
    add("--fewest", type=int, default=Effort.fewest, help="assignments that a cell starts with")
    add("--most", type=int, default=Effort.most, help="assignments for a doubtful cell")
    add("--cache", type=Path, default=ROOT / "build" / "sweep.jsonl")
    add("--stale", action="store_true", help="reuse cached cells though the code has changed")
    add("--cached", action="store_true", help="run nothing, and use only the cached cells")
    add("--quiet", action="store_true", help="print only the cells that fail or stay doubtful")
    add(
        "--write",
        action="store_true",
        help="save the default sample's tables, and rebuild the page",
    )
    add("--page", action="store_true", help="only rebuild the page from the saved tables")
    options = parser.parse_args()
    if options.write and options.patterns:
        parser.error("--write is for the whole default sample, so leave out the patterns")
    return options


def in_words(figures: dict) -> str:
    """One cell's figures, on one line."""
    if figures["verdict"] == "refused":
        return f"refused: {figures['warnings'][:70]}"
    if figures["verdict"] == "measured":
        ratio = f"{figures['worst_bias']:.2f} ± {figures['worst_bias_error']:.2f}"
        return f"worst bias / sd {ratio}  {figures['warnings']}"
    covered = 1 - figures["misses"] / figures["draws"]
    quiet = 1 - figures["quiet_misses"] / figures["quiet"] if figures["quiet"] else float("nan")
    return (
        f"{figures['verdict']:8} quiet {quiet:6.1%} of {figures['quiet']:4}, all {covered:6.1%} of "
        f"{figures['draws']:4}  df {figures['df']:3.0f}  width {figures['width']:.3f}  "
        f"bias {figures['bias']:6.3f}  sd {figures['sd']:.3f}  {figures['warnings']}"
    )


def is_new_failure(cell: Cell, figures: dict) -> bool:
    if figures["verdict"] != "fails":
        return False
    explained = any(map(cell.matches, EXPLAINED))
    return not explained or falls_short(figures["misses"], figures["draws"], LEAST_COVERAGE)


def main() -> bool:
    options = arguments()
    if options.page:
        summary.write(None)
        return True
    effort = Effort(options.factor, options.fewest, max(options.most, options.fewest))
    cache = Cache(options.cache, effort, options.stale)
    cells = [
        cell
        for cell in every_cell(options.seeds)
        if any(map(cell.matches, options.patterns or ["*"]))
        and (is_screened(cell) or (options.patterns and not options.sample))
    ]
    if not cells:
        sys.exit("No cell matches. For a population such as normal-5, raise --seeds.")
    planned = len(cells)
    cells = [cell for cell in cells if not options.cached or cache.get(cell)]
    rows = []
    for cell in cells:
        if (figures := cache.get(cell)) is None:
            figures = run(cell, effort)
            cache.put(cell, figures)
        if not options.quiet or figures["verdict"] in ("fails", "doubtful"):
            print(f"{cell!s:62} {in_words(figures)}", flush=True)
        rows.append(dict(zip(Cell._fields, cell, strict=True)) | figures)
    table = pd.DataFrame(rows)
    print(", ".join(f"{count} {name}" for name, count in table.verdict.value_counts().items()))
    if options.write:
        summary.write(summary.tables(table, planned))
    return not any(map(is_new_failure, cells, rows))


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
