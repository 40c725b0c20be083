"""`optvb plan`: print the best design for a table, and register it."""

from optvb.cli.messages import for_the_shell
from optvb.cli.output import as_json, require_new
from optvb.cli.receipt import assign_command
from optvb.display.terminal import field
from optvb.io.atomic import all_or_nothing
from optvb.tabular.options import TableRequest
from optvb.tabular.planning.search import plan_table


def run(request: TableRequest) -> str:
    """Write the plan if a file is named, and return what to print."""
    path = request.out
    if path is None:
        request.refuse(["force"], "without --out, nothing is written")
    else:
        require_new(request, path)
    plan = plan_table(request)
    text = plan.page(for_the_shell).text()
    if path is None:
        hint = field("Next", "To register this plan and draw from it, add --out FILE.")
        return as_json(plan.to_dict()) if request.json else f"{text}\n{hint}"
    with all_or_nothing():
        plan.save(path, force=True)
        if request.json:
            return as_json(plan.to_dict() | {"file": str(path), "fingerprint": plan.fingerprint})
        wrote = field("Wrote", f"{path}, with the fingerprint {plan.fingerprint}")
        return "\n".join([text, wrote, field("Next", assign_command(path), wrap=False)])
