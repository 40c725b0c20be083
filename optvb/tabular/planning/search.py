"""From a table of units and a request to a plan."""

from dataclasses import replace
from typing import Any

from designs.messages import Message, option
from optvb.display.numbers import percent, plain
from optvb.errors import warn
from optvb.inference.estimate import FEW_DF
from optvb.planning.power import Goal
from optvb.tabular.keywords import as_request, in_keywords, publish_keywords
from optvb.tabular.options import TableRequest
from optvb.tabular.planning import sizing
from optvb.tabular.planning.appraisal import (
    ENOUGH_COVERED,
    MOST_UNDEFINED,
    NOISE,
    SCREENED,
    Appraisal,
    Appraiser,
    ranked,
)
from optvb.tabular.planning.candidates import SATURATION_GAP, family_for
from optvb.tabular.planning.population import SIZE, Population, completed
from optvb.tabular.planning.result import Plan, forecast_fields
from optvb.tabular.registered import register


def plan(data: Any, **options: Any) -> Plan:
    """Choose the design of an experiment, and find the effect that it can detect.

    This is `optvb plan` for a data frame. It compares the designs that the table allows: ways to
    balance covariates or clusters, saturations, shares to treat on a network, numbers of graph
    clusters, lengths of a switchback's runs, or a marketplace's φ. They are ranked by the effect
    that they detect, with the interval that the analysis will report. Whatever you say of the
    design, as with `method`, `block`, `p`, `length` or `design`, is kept and not searched over.

    Parameters
    ----------
    data : data frame or path
        A pandas, Polars or Arrow table with a row for each unit, or a file that holds one.
    **options
        Each flag of `optvb plan`, with underscores. `effect`, `power`, `sd`, `correlation` and `r2`
        are as in `power`, and `baseline` is a column. The others describe the units and the
        question as in `effects`, or the design as in `optvb assign`.

    Returns
    -------
    Plan
        It prints its recommendation, the candidates and what it assumed. `assign` draws from its
        design, and `save` registers it.

    Examples
    --------
    >>> import pandas as pd
    >>> import optvb
    >>> pupils = pd.DataFrame({"school": list(range(30)) * 20})
    >>> found = optvb.plan(pupils, cluster="school", correlation=0.1, effect=0.3)
    >>> print(f"{found.mde:.2f} with 30 schools; 0.3 needs {found.needed}")
    0.40 with 30 schools; 0.3 needs 53
    """
    with in_keywords("plan"):
        return plan_table(as_request("plan", data, options))


def plan_table(request: TableRequest) -> Plan:
    """Compare the candidates, and register the best with its analysis."""
    goal = Goal.parse(request.effect, request.power, request.confidence_level)
    sizing.require_detectable(goal)
    population = Population.read(completed(request))
    family = family_for(population.request, population.subjects, population.asks_global_effect)
    appraiser, found, refused = ranked(population, family, goal)
    best = found[0]
    _review(best, len(found))

    size = sizing.Size.of(population, best)
    design = best.experiment.design
    prediction = {
        "candidates": [_row(each, goal) for each in found],
        "estimator": best.estimator,
        "terms": appraiser.terms,
        "passed_over": _passed_over(found),
        "left_out": [{"design": name, "reason": _marked(why)} for name, why in refused.items()],
        "forecast": forecast_fields(best.forecasts[0]),
        "goal": vars(goal),
        "outcomes": {name: getattr(appraiser.covariance, name) for name in _ASSUMED},
        "size": vars(size),
        "needed": None if goal.effect is None else sizing.needed(size, best, goal),
        "assumptions": _assumptions(appraiser, best),
    }
    analyses = [replace(analysis, design=design) for analysis in appraiser.analyses]
    table = population.table
    return Plan(
        register(best.request, table, population.ids, best.experiment, analyses, prediction)
    )


_ASSUMED = ("sd", "correlation", "r2")


def _marked(message: Message) -> str:
    """A message as plain text that still knows its options."""
    return message.spelled(lambda x: option(x.name, x.value, x.python))  # type: ignore[arg-type]


def _row(appraisal: Appraisal, goal: Goal) -> dict[str, Any]:
    forecast = appraisal.forecasts[0]
    row = {
        "design": appraisal.name,
        "term": appraisal.term,
        "mde": appraisal.mde,
        "std_error": forecast.std_error,
        "df": appraisal.df,
        "covered": appraisal.covered,
        "basis": appraisal.basis,
    }
    if goal.effect is not None:
        row["power"] = forecast.power(goal.effect, goal.confidence_level)
    return row


def _passed_over(found: list[Appraisal]) -> list[str]:
    """Why the candidate that detects the least, of those that cover enough, is not the first."""
    enough = min(found[0].covered, ENOUGH_COVERED)
    keenest = min((each for each in found if each.covered >= enough), key=lambda each: each.mde)
    drawbacks = keenest.drawbacks
    if (gain := 1 - keenest.mde / found[0].mde) <= NOISE or not drawbacks:
        return []
    verb = "might gain up to" if keenest.basis == SCREENED else "gains"
    reason = max(drawbacks, key=drawbacks.__getitem__)
    return [f'"{keenest.name}" {verb} {gain:.0%}, but {reason}.']


def _review(best: Appraisal, count: int) -> None:
    """What is wrong with the best design is better known before the experiment."""
    which = "The best design" if count > 1 else "This design"
    if best.covered < ENOUGH_COVERED:
        remedy = f"To accept fewer for a smaller error, name the design, as with {option('p')}."
        if best.request.exposure == "global":
            remedy = f"A lower {option('threshold')} covers more, but assumes more."
        others = ", and no candidate covers more" * (count > 1)
        warn(
            f"{which} covers only {best.covered:.0%} of the units{others}. The effect is averaged "
            f"over those alone. {remedy}",
            kind="few_covered",
        )
    if (undefined := max(each.undefined for each in best.forecasts)) > MOST_UNDEFINED:
        warn(
            f"{which} gives no interval in about {undefined:.0%} of its assignments, as when an "
            "exposure is empty. The figures are for the others. Use more units.",
            kind="undefined_draws",
        )
    if caveat := best.experiment.design.caveat:
        warn(caveat, kind="design_caveat")


def _assumptions(appraiser: Appraiser, best: Appraisal) -> list[str]:
    population = appraiser.population
    request = population.request
    covariance = appraiser.covariance
    notes = [f"{covariance.in_words()} The effect is the same for every unit."]
    if population.removes_cycles(covariance.ties):
        notes.append("The baseline's trend and cycles are left out, as the estimator fits those.")
    has_covariates = population.covariates is not None or request.block is not None
    # A correlation within blocks already says how much they predict.
    credits_blocks = covariance.ties.noun == "block" and request.correlation
    if has_covariates and not (request.r2 or (credits_blocks and population.covariates is None)):
        what = "The blocks" if population.covariates is None else "The covariates"
        what += ", the baseline among them," * (request.baseline is not None)
        notes.append(f"{what} are assumed to predict nothing, unless {option('r2')} says more.")
    elif request.r2 and not has_covariates and request.design is None:
        notes.append(
            "No covariates are named, so the registered analysis cannot remove that share. Give "
            f"{option('covariates')}."
        )
    if covariance.ties.pair and request.baseline is None and not request.correlation:
        notes.append(
            f"If {covariance.ties.pair} are alike, the figures change: give "
            f"{option('correlation')} or {option('baseline')}."
        )
    balanced = population.subjects.covariates
    if balanced is not None and SIZE in balanced and best.is_balanced:
        notes.append("The design balances the clusters' sizes too.")
    if request.group is not None and not request.shares and population.given is None:
        notes.append(
            f"The saturations are always {plain(SATURATION_GAP, 2)} apart, so that no candidate "
            f"wins by shrinking the spillover. For others, give {option('shares')}."
        )
    further = ["by", "unit_weight", "relative", "denominator", "take_up", "adjust"]
    if asked := [option(name) for name in further if name in request.given]:
        notes.append(
            "The figures are for one plain average effect. They do not allow for "
            f"{', '.join(asked)}, which the analysis will use."
        )
    if best.covered < 1:
        least = f"{percent(request.min_probability or 0)} or more"
        notes.append(f"A unit is covered if each exposure of the contrast has a chance of {least}.")
    if undefined := max(each.undefined for each in best.forecasts):
        notes.append(f"About {max(undefined, 0.01):.0%} of assignments would give no interval.")
    if best.df < FEW_DF:
        notes.append(f"Coverage is not assured with fewer than {FEW_DF} degrees of freedom.")
    return notes


publish_keywords(plan, "plan")
