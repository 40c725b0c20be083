"""The values to try for each option of `optvb.effects`, from the table of options.

A switch, or an option with a list of choices, joins by itself. Any other needs sample values, a
study that declares it, or a reason why it cannot bear on the numbers.
"""

from typing import Any

from benchmarks.invariance.studies import STUDIES, Study
from optvb.estimators.linear import ESTIMATORS
from optvb.tabular import values
from optvb.tabular.options import OPTIONS
from optvb.tabular.wording import KEYWORDS

SAMPLES: dict[str, list[Any]] = {
    "outcome": [["y", "other"]],
    "confidence_level": [0.9],
    "rng": [5],
    "threshold": [0.6],
    "min_probability": [0.1],
    "subset": ["eligible"],
    "estimator": [name for name in ESTIMATORS if name != "hajek"],
    "by": ["sex"],
    "unit_weight": ["importance"],
    "denominator": ["orders"],
    "take_up": ["took"],
    "frequency": ["orders"],
    "covariates": ["x"],
    "categorical": ["category"],
    "min_joint": [0.01],
    "draws": [2000],
    "tolerance": [1e-7],
}

SLOW = {
    "objective": ("trace", "operator"),
    "solver": ("patches", "scs", "clarabel"),
    "variance": ("exact",),
}
"""Values that the quick search leaves to the full one."""

IRRELEVANT = {
    "plan": "it only supplies a design and other options, which are tried by themselves",
    "n_jobs": "it says where the work is done",
    "scheduler": "it says where the work is done",
    "time_limit": "a result that it cuts short depends on the clock",
    "decimal": "it says how to read a file",
    "encoding": "it says how to read a file",
    "sheet": "it says how to read a file",
    "edge_sheet": "it says how to read a file",
}


def values_of(name: str) -> list[Any]:
    """The values to try for a row of the table of options, other than its default."""
    row = OPTIONS[name]
    if row.value == values.SWITCH:
        return [not row.default]
    if row.value.choices:
        return [choice for choice in row.value.choices if choice not in (row.default, "auto")]
    return SAMPLES.get(KEYWORDS[name], [])


def to_try(study: Study) -> dict[str, list[Any]]:
    """Each keyword's values, but for the keywords that declare this study's experiment."""
    declared = set(study.keywords) - {"outcome"}
    found = {keyword: values_of(name) for name, keyword in KEYWORDS.items()}
    free = {key: tried for key, tried in found.items() if key not in declared | set(IRRELEVANT)}
    if {"edges", "period"} & declared:  # where one solve takes it minutes
        free["solver"] = [solver for solver in free["solver"] if solver != "clarabel"]
    return {key: tried for key, tried in (free | study.samples).items() if tried}


def untried() -> list[str]:
    """The keywords that have neither values to try nor a reason to have none."""
    covered = set(IRRELEVANT)
    for build in STUDIES.values():
        covered |= {*(study := build()).keywords, *to_try(study)}
    return [keyword for keyword in KEYWORDS.values() if keyword not in covered]


def with_settings(study: Study, settings: dict[str, Any]) -> Study:
    """The study with these options, and with whatever they need in order to do anything."""
    study = study.given(**settings)
    if settings.get("fill_missing"):
        study = study.given(covariates=["x", "patchy"])
    if {"covariates", "categorical"} & set(study.keywords):
        study = study.given(estimator=settings.get("estimator", "adjusted"))
    data = study.data
    if settings.get("estimator", "").endswith("logistic"):
        study = study.assign(y=(data.y / 20).clip(0, 1), other=(data.other / 12).clip(0, 1))
    if settings.get("missing") == "drop":
        study = study.assign(y=study.data.y.mask(data.lost))
    return study
