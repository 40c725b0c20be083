"""`optvb analyze`: from files and flags to a report."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from scipy.special import bdtr, bdtrc

import designs
import optvb
from designs.errors import InputError, listing
from designs.exposures.mappings import Exposure, OwnArm
from designs.exposures.neighbors import RULES
from optvb.cli.report import Report
from optvb.errors import warn
from optvb.inference.observation import observe
from optvb.io.columns import read_arms, read_ids
from optvb.io.edges import ENDS, read_network
from optvb.io.table import Table


@dataclass(frozen=True)
class Request:
    """The command's options."""

    units: Path
    outcome: str
    treatment: str
    id_column: str | None
    block: str | None
    cluster: str | None
    p: float | None
    edges: Path | None
    contrast: tuple[str, str] | None
    drop_unexposable: bool
    estimator: str
    confidence_level: float


def run(request: Request) -> Report:
    table = Table.read(request.units, [request.outcome, request.treatment])
    if request.id_column or request.edges or table.identifies("id"):
        ids = read_ids(table, request.id_column or "id")
    else:
        ids = pd.Index([f"line {line}" for line in table.rows])
    y = pd.Series(table.numbers(request.outcome), ids, name=request.outcome)
    found = read_arms(table, request.treatment)
    arms, names, binary = found.codes, found.names, found.binary
    if not binary and (request.edges or request.p is not None):
        raise InputError(
            f"{'--edges' if request.edges else '--p'} needs a treatment that is coded 0/1, "
            f"true/false, yes/no or treated/control, but {request.treatment!r} has "
            f"{listing(names)}. Recode it."
        )
    z = pd.Series(arms, ids)
    design = _design(request, table, z)
    design.check(z)

    contrast = _contrast(request, names, binary)
    exposure: Exposure = OwnArm(names)
    if request.edges:
        network = read_network(Table.read(request.edges, ENDS), ids)
        split = {"both", "isolated"} & set(contrast)
        exposure = designs.NeighborExposure(network, levels=4 if split else 3)
    try:
        problem = optvb.Problem(
            design,
            exposure=exposure,
            contrast=contrast,
            estimator=request.estimator,
            units="exposable" if request.drop_unexposable else None,
        )
    except optvb.UnexposableError as error:
        if not error.cause:
            raise
        raise InputError(
            f"{error.cause} Add --drop-unexposable to estimate the effect on the other units; the "
            "ones left out still count in the design, and still expose their neighbours."
        ) from None
    observe(problem, y, z, problem.covariance)  # bad data should not have to wait for the solver

    level = request.confidence_level
    optimal = optvb.optimize(problem).estimate(y, z, confidence_level=level)
    with warnings.catch_warnings(record=True) as caught:
        baseline = optvb.aronow_samii(problem).estimate(y, z, confidence_level=level)
    for warning in caught:
        warn(f"For the Aronow–Samii bound: {warning.message}")
    assert problem.units is not None
    return Report(
        design=str(design) + _source(request),
        exposure=str(exposure),
        units=design.n,
        left_out=list(ids[~problem.units]),
        optimal=optimal,
        baseline=baseline,
    )


def _design(request: Request, table: Table, z: pd.Series) -> designs.Design:
    blocks, clusters = (
        None if column is None else table.labels(column).set_axis(z.index)
        for column in (request.block, request.cluster)
    )
    if request.p is None:
        return designs.from_assignment(z, blocks=blocks, clusters=clusters)
    if blocks is not None:
        raise InputError(
            "--p declares independent assignment, and --block fixed numbers within blocks. Give "
            "the one that describes the experiment."
        )
    drawn = z if clusters is None else z.groupby(clusters).first()
    treated, count = int(drawn.sum()), len(drawn)
    if min(bdtr(treated, count, request.p), bdtrc(treated - 1, count, request.p)) < 1e-5:
        warn(f"{treated:,} of {count:,} are treated, which --p {request.p:g} makes very unlikely.")
    if clusters is None:
        return designs.Bernoulli(len(z), pd.Series(request.p, z.index))
    return designs.Clustered(clusters, designs.Bernoulli(count, request.p))


def _source(request: Request) -> str:
    """Which columns the design came from, and whether it was declared."""
    columns = {"blocks": request.block, "clusters": request.cluster}
    notes = [f"{role} from {column!r}" for role, column in columns.items() if column]
    notes.append("declared with --p" if request.p else "assumed from the observed counts")
    return f" ({'; '.join(notes)})"


def _contrast(request: Request, arms: list[str], binary: bool) -> tuple[str, str]:
    if request.contrast is None and binary and not request.edges:
        return arms[1], arms[0]
    choices = list(RULES) if request.edges else arms
    kind = "exposures" if request.edges else f"arms in {request.treatment!r}"
    among = f"two of the {kind}: {listing(choices)}"
    if request.contrast is None:
        raise InputError(f"Give --contrast A B, for the effect of A minus B, with {among}.")
    spelling = {"0": arms[0], "1": arms[1]} if binary and not request.edges else {}
    spelling |= {choice.casefold(): choice for choice in choices}
    first, second = (spelling.get(name.casefold()) for name in request.contrast)
    if first is None or second is None or first == second:
        hint = (
            " Exposures need --edges."
            if not request.edges and set(request.contrast) <= set(RULES)
            else ""
        )
        raise InputError(f"--contrast {' '.join(request.contrast)} must name {among}.{hint}")
    if "direct" in (first, second) and {"both", "isolated"} & {first, second} and request.edges:
        raise InputError(
            "'direct' is made up of 'both' and 'isolated'. Contrast two that are apart."
        )
    return first, second
