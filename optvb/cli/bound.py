"""`optvb bound`: save a bound, and say what it is for."""

from dataclasses import replace
from pathlib import Path

from optvb.bounds.bound import Bound
from optvb.cli.messages import for_the_shell
from optvb.cli.output import as_json, named_after, require_new
from optvb.display.terminal import field
from optvb.io.atomic import all_or_nothing
from optvb.tabular.findings import Assumptions
from optvb.tabular.options import TableRequest
from optvb.tabular.registration import choose_bound
from optvb.tabular.report import certificate_record, certified, setting_lines, setting_record


def run(request: TableRequest) -> str:
    path = request.out or named_after(request.units, ".bound")
    require_new(request, path)
    bound, setting, analysis = choose_bound(request)
    with all_or_nothing():
        bound.save(path)
        return _receipt(request, path, bound, setting, analysis.title)


def _receipt(
    request: TableRequest, path: Path, bound: Bound, setting: Assumptions, term: str
) -> str:
    setting = replace(setting, fingerprint=bound.fingerprint)
    if request.json:
        about = {"file": str(path), "term": term, "estimator": request.estimator}
        proved = {"certificate": certificate_record(bound.certificate)}
        return as_json(setting_record(setting) | about | proved)
    return "\n".join(
        [
            *setting_lines(setting),
            field("Estimand", f"{term}: the average effect over {setting.coverage()}"),
            field("Estimator", request.estimator),
            field("Certified", certified(bound.certificate, for_the_shell)),
            field("Wrote", f"{path}, for optvb analyze --bound"),
        ]
    )
