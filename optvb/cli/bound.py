"""`optvb bound`: save a bound, and say what it is for."""

from dataclasses import replace

from designs.messages import option
from optvb.cli.messages import for_the_shell
from optvb.cli.output import as_json, named_after, require_new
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
    is_refittable = bound.problem.provenance.linearized or not bound.problem.experiment.linearizes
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
            ("Wrote", f"{path}, for optvb analyze --bound"),
        ]
        return "\n".join(field(*line) for line in lines)
