"""Run the league, or write the manual's tables and picture from its saved results.

    python -m benchmarks.league                       the tables and the picture
    python -m benchmarks.league all [--data FOLDER]   first simulate every design again
    python -m benchmarks.league switchback walk       or only these entries
    python -m benchmarks.league all ours              only optvb's methods, and not their rivals

FOLDER holds the published data sets, each in a folder of its own. Without it, their rows are kept.
"""

import warnings
from functools import partial

import pandas as pd

import optvb
from benchmarks.common import names_and_data, require_known
from benchmarks.league import entries, report
from benchmarks.league.contest import ARONOW_SAMII, INFORMED, OURS

DRAWS = 2000


def save(new: pd.DataFrame) -> None:
    """Put some rows in the saved results, in the place of any for the same design and method."""
    old = pd.read_csv(report.RESULTS) if report.RESULTS.exists() else new
    tables = dict(list(old.groupby("design", sort=False)))
    before = tables.get(new.design[0], new)
    tables[new.design[0]] = pd.concat([new, before[~before.method.isin(new.method)]])
    pd.concat(tables.values()).to_csv(report.RESULTS, index=False, float_format="%.5g")


def main() -> None:
    names, data = names_and_data(__doc__)
    known = {entry.__name__: entry for entry in entries.SIMULATED}
    if data:
        known |= {entry.__name__: partial(entry, data) for entry in entries.PUBLISHED}
    require_known(names, ["all", "ours", *known])
    only = [*OURS, ARONOW_SAMII, INFORMED] if "ours" in names else None
    for name in (name for name in known if {name, "all"} & set(names)):
        results = known[name]().run(DRAWS, only)
        print(results.to_string(index=False, float_format="{:.4g}".format), end="\n\n", flush=True)
        save(results)
    table = report.standings(pd.read_csv(report.RESULTS))
    page = report.with_tables(report.PAGE.read_text(encoding="utf-8"), table)
    report.PAGE.write_text(page, encoding="utf-8")
    report.draw(table, report.PICTURE)


if __name__ == "__main__":
    warnings.simplefilter("ignore", optvb.OptvbWarning)
    main()
