"""`optvb assign`: write an assignment, and the record of how it was drawn."""

from pathlib import Path

from designs.errors import InputError
from optvb.cli.output import named_after, require_new
from optvb.cli.receipt import receipt
from optvb.escaping import as_csv
from optvb.io.atomic import all_or_nothing, replacing
from optvb.tabular.assignment import draw
from optvb.tabular.options import TableRequest


def run(request: TableRequest) -> str:
    """Write both files or neither, and return what to print."""
    source = request.units or request.plan or request.design
    if not (source or (request.bipartite and request.edges)):
        raise InputError("Give UNITS, a file with one row for each unit to assign.")
    out = request.out or named_after(source or request.edges, "-assignment.csv")
    if out.suffix.lower() in (".xlsx", ".xls", ".ods", ".parquet", ".dta", ".tsv", ".gz"):
        raise InputError(f"The assignment is written as CSV. Name it {out.with_suffix('.csv')}.")
    repeated = request.design is not None and request.seed is None
    if repeated:
        request.refuse(["record"], "without a new --seed, --design is the record")
    path = request.design if repeated else request.record or out.parent / f"{out.stem}.design"
    assert isinstance(path, Path)
    require_new(request, out, *[path] * (not repeated))

    record, fingerprint, covariates = draw(request)
    text = as_csv(record.table)
    with all_or_nothing():
        if not repeated:
            fingerprint = record.save(path)
        with replacing(out) as stream:
            # Excel takes a file for UTF-8 only by its mark, which ASCII does not need.
            stream.write(text.encode("ascii" if text.isascii() else "utf-8-sig"))
        return receipt(request, record, str(fingerprint), covariates, out, path)
