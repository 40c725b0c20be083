"""`optvb audit`: from a study file to its reports."""

from pathlib import Path

from designs.errors import InputError
from optvb.admissibility.batch import LABELS, audit_batch
from optvb.io.atomic import all_or_nothing
from optvb.io.audits import summary, write_audits
from optvb.io.study import read_study
from optvb.tabular.options import TableRequest


def run(study: Path, request: TableRequest) -> tuple[str, bool]:
    """What to print, and whether any estimator is invalid."""
    arguments = read_study(study, request.encoding) | request.workers
    folder = request.out or Path(f"{study.stem}-audit")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder} cannot be made: {error.strerror}. Choose another --out."
        ) from None
    table = audit_batch(**arguments, checkpoint=folder / "checkpoint.jsonl")
    paths = [folder / f"audit.{kind}" for kind in ("csv", "json", "html")]
    with all_or_nothing():
        for path in paths:
            write_audits(table, path)
    if (table["verdict"] == "error").all():
        raise InputError(
            f"No case could be audited; see {paths[0]}. The first: {table['reason'][0]}"
        )
    counts = table.groupby(LABELS[-1], sort=False)["verdict"].value_counts().unstack(fill_value=0)
    counts = counts.rename_axis(index=None, columns=None).to_string()
    text = f"{counts}\n\n{summary(table)}\nWrote {', '.join(map(str, paths))}"
    return text, bool((table["verdict"] == "invalid").any())
