"""What ties a problem's matrices to data: design, exposure mapping, estimand and estimator."""

from typing import Any

import numpy as np

from designs.classical.custom import Custom
from designs.design import Design
from designs.errors import InputError
from designs.exposures.mappings import CustomExposure, Exposure
from optvb.estimators.estimand import Estimand
from optvb.estimators.linear import FunctionEstimator
from optvb.io.saved.designs import DESIGNS, design_fields, read_design
from optvb.io.saved.estimators import ESTIMATORS, answers_of
from optvb.io.saved.exposures import exposure_fields, read_exposure
from optvb.io.saved.functions import StandIn
from optvb.io.saved.labels import labels_fields, read_labels
from optvb.io.saved.records import Fields, Record
from optvb.problem.experiment import Experiment


def experiment_fields(experiment: Experiment) -> Fields:
    design, estimand = experiment.design, experiment.estimand
    return {
        "design": design_fields(design),
        "exposure": exposure_fields(experiment.exposure, design),
        "estimator": ESTIMATORS.fields(experiment.estimator, design, estimand),
        "levels": experiment.levels.tolist(),
        "contrast": list(estimand.contrast.values()),
        "units": estimand.units,
        "probabilities": estimand.probabilities,
        "labels": labels_fields(estimand.labels),
        "data_labels": labels_fields(experiment.mask_labels),
        "ignores_level": experiment.ignores_level,
    }


def read_experiment(record: Record, order: int) -> Experiment:
    design = read_design(record, "design")
    exposure = read_exposure(record.record("exposure"), design)
    levels = record.items("levels", int)
    known = set(levels) & set(range(len(exposure.levels)))
    record.require(len(known) == len(levels), "levels", "be distinct levels of the mapping")
    estimand = _estimand(record, design, exposure, levels)
    fits = len(levels) * len(estimand.units) == order
    record.require(fits, "units", f"give {order} outcomes over all levels")
    return Experiment(
        design=design,
        exposure=exposure,
        estimand=estimand,
        estimator=ESTIMATORS.build(record.record("estimator"), design, estimand),
        levels=np.array(levels),
        ignores_level=record.get("ignores_level", bool),
        mask_labels=read_labels(record, "data_labels", design.n),
    )


def _estimand(record: Record, design: Design, exposure: Exposure, levels: list[int]) -> Estimand:
    weights = record.items("contrast", float)
    fits = 0 < len(weights) <= len(levels) and np.isfinite(weights).all()
    record.require(fits, "contrast", "weight the first levels")
    levels, units = levels[: len(weights)], record.indices("units", design.n, None)
    record.require((np.diff(units) > 0).all(), "units", "ascend")
    chances = record.chances("probabilities", len(levels), len(units))
    record.require(chances.all(), "probabilities", "be above 0")
    contrast = {exposure.levels[k]: weight for k, weight in zip(levels, weights, strict=True)}
    labels = read_labels(record, "labels", design.n)
    return Estimand(contrast, np.array(levels), units, chances, labels)


def loses_sampler(design: Design) -> bool:
    """Whether a design draws by the user's own code, which a file cannot hold."""
    if type(design) is Custom or type(design) not in DESIGNS.by_class:
        return True
    return isinstance(inner := getattr(design, "design", None), Design) and loses_sampler(inner)


def give_back(experiment: Experiment | None, exposure: Any, estimator: Any) -> None:
    """Put the user's functions into an experiment that was just read, and check them."""
    if exposure is not None:
        give_back_exposure(experiment and experiment.exposure, exposure)
    if estimator is not None:
        own = experiment and experiment.estimator
        if not (isinstance(own, FunctionEstimator) and isinstance(own.function, StandIn)):
            raise _not_needed("estimator")
        assert experiment is not None
        own.function.adopt(estimator, answers_of(own, experiment.estimand))


def give_back_exposure(mapping: object, exposure: Any) -> None:
    """Put the user's function into an exposure mapping that was just read, and check it."""
    if not (isinstance(mapping, CustomExposure) and isinstance(mapping.user_function, StandIn)):
        raise _not_needed("exposure")
    function = exposure.user_function if isinstance(exposure, CustomExposure) else exposure
    mapping.user_function.adopt(function, mapping.level_codes)


def _not_needed(argument: str) -> InputError:
    return InputError(
        f"{argument}= is for a bound whose {argument} was given as a function, and this one's was "
        f"not. Leave it out; for another {argument}, build another problem."
    )
