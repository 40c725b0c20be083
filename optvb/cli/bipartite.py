"""`optvb analyze` where one side of a graph is treated and the other is measured."""

from collections.abc import Iterator
from dataclasses import replace

import optvb
from designs.errors import InputError
from optvb.cli import files
from optvb.cli.experiment import Experiment, matched, observed
from optvb.cli.report import Finding, Setting
from optvb.cli.request import Request
from optvb.io.columns import read_ids
from optvb.io.edges import read_weights
from optvb.io.table import Table

_EXPOSURE = "the weighted share of a unit's targets that are treated"


def findings(request: Request, table: Table, experiment: Experiment | None) -> Iterator[Finding]:
    experiment = _treated_side(request, experiment)
    experiment.require_binary("--bipartite")
    design, ids = experiment.design, read_ids(table, request.id)
    outcomes = files.outcomes(request, table, ids)
    weights = read_weights(files.open_edges(request), request.weight, ids, design.labels)
    setting = Setting(str(experiment), _EXPOSURE, len(ids), [])
    options = request.arguments("confidence_level", "draws") | request.workers
    for y in outcomes:
        result = optvb.erl(
            y, experiment.assignment, design, weights, rng=request.seed or 0, **options
        )
        yield Finding(setting, result)


def _treated_side(request: Request, experiment: Experiment | None) -> Experiment:
    if request.assignment is None:
        if experiment is None:
            raise InputError(
                "UNITS lists the side that is measured. For the side that is treated, give "
                "--design FILE, or --assignment FILE with --treatment COL."
            )
        request.refuse(["treatment"], "it names a column of --assignment")
        return experiment
    expected = [name for name in (request.id, request.treatment) if name]
    table = files.open_table(request, request.assignment, expected, None)
    if not table.has(request.id) and table.has("id"):
        request = replace(request, id="id")
    if experiment is None:
        return observed(request, table, read_ids(table, request.id))
    matched(request, table, experiment)
    return experiment
