"""The exposure mappings and contrasts that options describe. The catalogue lists the mappings."""

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from typing import Any

import pandas as pd

import designs
from designs.errors import InputError, listing, show
from designs.exposures import everyone
from designs.exposures.mappings import Exposure, OwnArm, exposure_for
from designs.exposures.neighbors import RULES
from designs.messages import option
from optvb.catalogue import EXPOSURES
from optvb.estimators.estimand import as_contrast
from optvb.io.edges import read_network
from optvb.io.spelling import fold
from optvb.io.table import Table
from optvb.tabular import sources
from optvb.tabular.experiment import Randomization
from optvb.tabular.options import TableRequest

MAPPING_OPTIONS = ["edges", "edge_sheet", *(entry.setting for entry in EXPOSURES.values())]
"""The options that describe some mapping."""

Contrast = dict[Hashable, float]


def contrasts_for(
    request: TableRequest, experiment: Randomization, table: Table, ids: pd.Index
) -> list[tuple[Exposure, Contrast]]:
    """Each contrast that was asked for, with its mapping. `ids` are those of the table's rows."""
    if not isinstance(request.exposure, str | None):
        exposure = _given(request, experiment, ids)
    elif (name := _named(request)) is None:
        return _of_arms(request, experiment)
    elif not (experiment.binary or (experiment.design.structure.second and name != "carryover")):
        raise sources.not_binary(EXPOSURES[name].over, experiment.arms)
    elif name == "carryover":
        exposure = _carryover(request, experiment, table, ids)
    else:
        network = read_network(sources.open_edges(request), experiment.design.labels)
        if name == "neighbor":
            contrasts = _contrasts(request, list(RULES), "exposures")
            return [(_neighbors(network, contrast), contrast) for contrast in contrasts]
        entry = EXPOSURES[name]
        exposure = getattr(designs, entry.maker)(network, **request.arguments(entry.setting))
    if not request.contrast and exposure.levels in (everyone.LEVELS, (0, 1)):
        return [(exposure, as_contrast(None, exposure.levels, own_arm=False))]
    return [(exposure, each) for each in _contrasts(request, exposure.levels, "exposures")]


def _named(request: TableRequest) -> str | None:
    """The mapping that the options name or imply. None if there is no interference."""
    implied = [name for name, entry in EXPOSURES.items() if entry.over in request.given]
    if {"edges", "carryover"} <= request.given:
        raise InputError(
            f"{option('edges')} and {option('carryover')} each say who exposes whom. Give one."
        )
    if not implied and request.exposure != "carryover":
        request.refuse(["exposure", *MAPPING_OPTIONS], f"there are no {option('edges')}")
        return None
    name = request.exposure or implied[0]
    for each in MAPPING_OPTIONS:
        about = "edges" if each == "edge_sheet" else each
        users = [key for key, entry in EXPOSURES.items() if about in (entry.over, entry.setting)]
        needed = " or ".join(option("exposure", key) for key in users)
        request.refuse([each] * (name not in users), f"it needs {needed}")
    return name


def _given(request: TableRequest, experiment: Randomization, ids: pd.Index) -> Exposure:
    """A mapping from Python. Its labels are the table's ids, which were read as text."""
    request.refuse(MAPPING_OPTIONS, f"{option('exposure')} has the whole mapping")
    arms = experiment.arms
    is_numbered = experiment.binary or experiment.design.structure.second is not None
    if not is_numbered and arms != list(map(str, range(len(arms)))):
        raise InputError(
            f"An exposure mapping numbers the arms from 0, but they are {listing(arms)}. Recode "
            "them as numbers."
        )
    exposure = copy(request.exposure)
    labels = pd.Index(experiment.design.labels)
    if getattr(exposure, "labels", None) is None and not ids.equals(labels):
        raise InputError(
            f"{option('exposure')} has no labels, and the table's rows are not in the design's "
            "order, so its units cannot be matched. Label it, or sort the rows as the design's."
        )
    if getattr(exposure, "labels", None) is not None and labels.inferred_type == "string":
        exposure.labels = exposure.labels.astype(str)
    return exposure_for(experiment.design, exposure)


def _of_arms(request: TableRequest, experiment: Randomization) -> list[tuple[Exposure, Contrast]]:
    arms = experiment.arms
    if experiment.binary and not request.contrast:
        return [(OwnArm(arms), {arms[1]: 1.0, arms[0]: -1.0})]
    numbers = dict(zip("01", arms, strict=True)) if experiment.binary else None
    noun = f"arms in {request.treatment!r}" if request.treatment else "arms"
    contrasts = _contrasts(request, arms, noun, numbers)
    # A design has no arm for the last combinations of a factorial, if no unit has those.
    named = {arm for contrast in contrasts for arm in contrast}
    if absent := [arm for arm in arms[experiment.design.arms :] if arm in named]:
        raise InputError(
            f"No unit has the combination {listing(absent)}. Name others with {option('contrast')}."
        )
    return [(OwnArm(arms), each) for each in contrasts]


def _neighbors(network: Any, contrast: Contrast) -> Exposure:
    """The mapping with as few levels as the contrast needs."""
    split = {"both", "isolated"} & set(contrast)
    if split and "direct" in contrast:
        raise InputError(
            "'direct' is made up of 'both' and 'isolated'. Contrast two that are apart."
        )
    return designs.NeighborExposure(network, levels=4 if split else 3)


def _carryover(
    request: TableRequest, experiment: Randomization, table: Table, ids: pd.Index
) -> Exposure:
    if request.carryover is None:
        raise InputError(f"Give {option('carryover', 'K')}, the number of periods that it lasts.")
    design = experiment.design
    timeline = design.structure.timeline
    if timeline is None:
        timeline = sources.timeline_of(request, table).take(ids.get_indexer(design.labels))
    series = timeline.series_per_row
    return designs.CarryoverExposure(timeline.periods, request.carryover, series=series)


def _contrasts(
    request: TableRequest,
    levels: Sequence[Hashable],
    noun: str,
    aliases: Mapping[str, Hashable] | None = None,
) -> list[Contrast]:
    """The contrasts that the user gave, each once, in the levels' own spelling."""
    among = f"two of the {noun}: {listing(levels)}"
    if not request.contrast:
        raise InputError(
            f"Give {option('contrast', 'A B')}, for the effect of A minus B, with {among}."
        )
    spelling = {**(aliases or {}), **{fold(str(level)): level for level in levels}}
    contrasts = {}
    for typed in request.contrast:
        named = [spelling.get(fold(str(name))) for name in typed]
        is_weighted = isinstance(typed, Mapping)
        if None in named or len(set(named)) < len(named):
            on_network = request.edges is None and set(typed) <= set(RULES)
            hint = f" Exposures need {option('edges')}." * on_network
            fault = f"{option('contrast', ' '.join(map(str, typed)))} must name {among}"
            if is_weighted:
                fault = f"The contrast {show(typed)} must weight at least {among}"
            raise InputError(f"{fault}.{hint}")
        weights = dict(zip(named, typed.values() if is_weighted else (1, -1), strict=True))
        contrast = as_contrast(weights, tuple(levels), own_arm=False)
        contrasts[tuple(contrast.items())] = contrast
    return list(contrasts.values())
