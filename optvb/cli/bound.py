"""`optvb bound`: save a bound, and say what it is for."""

from dataclasses import replace
from pathlib import Path

from designs.messages import option
from optvb.bounds.bound import Bound
from optvb.cli.messages import for_the_shell
from optvb.cli.output import as_json, named_after, require_new
from optvb.cli.receipt import flags_to_match_periods
from optvb.display.shell import quoted
from optvb.display.terminal import field
from optvb.io.atomic import all_or_nothing
from optvb.tabular.options import TableRequest
from optvb.tabular.registration import choose_bound
from optvb.tabular.report import certificate_record, certified, setting_record

_ALL_UNITS = (
    "This bound needs every unit's outcome, and takes no subgroups, as it is for the exact "
    f"variance. To allow for those, leave out {option('variance')}."
)


def run(request: TableRequest) -> str:
    """Write the bound, and return what to print. If that fails, no file is changed."""
    path = request.out or named_after(request.units, ".bound")
    require_new(request, path)
    bound, setting, analysis = choose_bound(request)
    is_refittable = (
        bound.problem.provenance.linearized or not bound.problem.experiment.estimator.has_residuals
    )
    with all_or_nothing():
        bound.save(path)
        setting = replace(setting, fingerprint=bound.fingerprint)
        if request.json:
            about = {"file": str(path), "term": analysis.title, "estimator": request.estimator}
            proved = {"certificate": certificate_record(bound.certificate)}
            limits = {"takes_subgroups": is_refittable}
            return as_json(setting_record(setting) | about | proved | limits)
        lines = [
            *((heading, for_the_shell(text)) for heading, text in setting.fields().items()),
            ("Estimand", f"{analysis.title}: the average effect over {setting.coverage()}"),
            ("Estimator", request.estimator),
            ("Certified", certified(bound.certificate, for_the_shell)),
            *[("Limits", for_the_shell(_ALL_UNITS))] * (not is_refittable),
            ("Wrote", str(path)),
        ]
        later = field("Later", _next_command(request, bound, path), wrap=False)
        return "\n".join([*(field(*line) for line in lines), later])


def _next_command(request: TableRequest, bound: Bound, path: Path) -> str:
    words = ["optvb", "analyze", "OUTCOMES", "--outcome", "COL", "--bound", str(path)]
    experiment = bound.problem.experiment
    design = experiment.design
    if request.design:
        words += ["--design", str(request.design)]
    else:
        words += ["--treatment", request.treatment or "TREATMENT"]
        if design.structure.second:
            words += ["--saturation", request.saturation or "SATURATION"]
    if timeline := design.structure.timeline or experiment.exposure.timeline:
        words += flags_to_match_periods(request, timeline, design)
    return " ".join(map(quoted, words))
