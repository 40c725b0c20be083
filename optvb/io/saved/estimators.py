"""Every estimator, with its covariates as the regressors that were made of them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from designs.arrays import Floats, Ints
from designs.design import Design
from optvb.estimators.adjusted import DesignAdjusted, UncorrectedAdjusted
from optvb.estimators.assisted import METHODS, MODELS, Assisted
from optvb.estimators.basis import Basis
from optvb.estimators.estimand import Estimand
from optvb.estimators.linear import FunctionEstimator, WeightedMeans
from optvb.estimators.model import WorkingModel
from optvb.estimators.regression import Regression
from optvb.io.saved.functions import StandIn, probe_fields
from optvb.io.saved.records import Fields, Kind, Kinds, Record


def _means_fields(estimator: WeightedMeans, *_: object) -> Fields:
    return {
        "name": estimator.name,
        "inverse_probability": estimator.inverse_probability,
        "ratio": estimator.ratio,
    }


def _means(record: Record, *_: object) -> WeightedMeans:
    return WeightedMeans(
        record.get("name", str), record.get("inverse_probability", bool), record.get("ratio", bool)
    )


def _model_fields(estimator: WorkingModel) -> Fields:
    basis = estimator.basis
    return {
        "name": estimator.name,
        "shared": estimator.shared,
        "weighting": estimator.weighting,
        "covariates": basis and _basis_fields(basis),
    }


def _basis_fields(basis: Basis) -> Fields:
    fields = {"regressors": basis.values, "loadings": basis.loadings, "columns": basis.columns}
    return fields if basis.kinship is None else fields | {"kinship": basis.kinship}


def _model(record: Record, estimand: Estimand) -> Fields:
    """The arguments that all adjusted estimators take."""
    covariates = record.optional("covariates", record.record)
    return {
        "name": record.get("name", str),
        "shared": record.get("shared", bool),
        "weighting": record.choice("weighting", ("one", "inverse", "odds")),
        "basis": covariates and _basis(covariates, estimand),
    }


def _basis(record: Record, estimand: Estimand) -> Basis:
    values = record.floats("regressors", None, len(estimand.units))
    columns = tuple(record.items("columns", str))
    loadings = record.floats("loadings", len(values), len(columns))
    kinship = record.optional("kinship", record.floats, len(columns), len(columns))
    return Basis(values, loadings, columns, kinship)


def _regression_fields(estimator: Regression, *_: object) -> Fields:
    return _model_fields(estimator) | {"correction": estimator.correction}


def _regression(record: Record, design: Design, estimand: Estimand) -> Regression:
    correction = record.choice("correction", ("none", "one", "inverse"))
    return Regression(correction=correction, **_model(record, estimand))


_ADJUSTED = ("terms", "groups", "emphasis")
_CORRECTED = ("own_slopes", "uneven", "loose", "clusters", "times", "series", "cycles")


def _adjusted_fields(estimator: DesignAdjusted, *_: object) -> Fields:
    names = _ADJUSTED if type(estimator) is UncorrectedAdjusted else _ADJUSTED + _CORRECTED
    return _model_fields(estimator) | {name: getattr(estimator, name) for name in names}


def _adjusted(record: Record, design: Design, estimand: Estimand) -> DesignAdjusted:
    count = len(estimand.units)
    own = _model(record, estimand)
    for name in ("groups", "clusters", "times", "series"):
        own[name] = record.optional(name, record.codes, count)
    own["emphasis"] = record.optional("emphasis", record.floats, count)
    own["loose"] = record.optional("loose", record.bools, count)
    own["cycles"] = record.optional("cycles", record.floats, None, count)
    for name in ("emphasis", "loose", "clusters", "times", "cycles"):
        record.require(own[name] is None or own["groups"] is not None, name, "come with groups")
    record.require(own["times"] is None or own["series"] is not None, "times", "come with series")
    if (emphasis := own["emphasis"]) is not None:
        fits = emphasis.min() > 0 and np.isclose(emphasis.mean(), 1)
        record.require(fits, "emphasis", "be positive and average 1")
    return DesignAdjusted(terms=tuple(record.items("terms", str)), **own)


def _uncorrected(record: Record, design: Design, estimand: Estimand) -> UncorrectedAdjusted:
    return UncorrectedAdjusted(**vars(_adjusted(record, design, estimand)))


def _corrected(record: Record, design: Design, estimand: Estimand) -> DesignAdjusted:
    estimator = _adjusted(record, design, estimand)
    own_slopes = record.count("own_slopes")
    slopes = len(estimator.basis.values) if estimator.basis else 0
    record.require(own_slopes <= slopes, "own_slopes", "not exceed the regressors")
    return replace(estimator, own_slopes=own_slopes, uneven=record.get("uneven", bool))


def _assisted_fields(estimator: Assisted, *_: object) -> Fields:
    return _model_fields(estimator) | {"method": estimator.method, "model": estimator.model}


def _assisted(record: Record, design: Design, estimand: Estimand) -> Assisted:
    method, model = record.choice("method", METHODS), record.choice("model", MODELS)
    return Assisted(method=method, model=model, **_model(record, estimand))


def answers_of(estimator: FunctionEstimator, estimand: Estimand) -> Callable[[Ints], Floats]:
    """A function sees the assignment alone, so it is given no exposures."""
    return lambda assignments: estimator.weights(estimand, assignments, np.zeros(0, np.int64))


def _function_fields(estimator: FunctionEstimator, design: Design, estimand: Estimand) -> Fields:
    probes = probe_fields(estimator.function, design, estimand, answers_of(estimator, estimand))
    return {"name": estimator.name, **probes}


def _function(record: Record, design: Design, estimand: Estimand) -> FunctionEstimator:
    function = StandIn.read(record, "estimator", design, estimand, len(estimand.units))
    return FunctionEstimator(record.get("name", str), function)


ESTIMATORS = Kinds(
    "estimator",
    Kind("weighted_means", WeightedMeans, _means_fields, _means),
    Kind("regression", Regression, _regression_fields, _regression),
    Kind("adjusted", UncorrectedAdjusted, _adjusted_fields, _uncorrected),
    Kind("corrected_adjusted", DesignAdjusted, _adjusted_fields, _corrected),
    Kind("model_assisted", Assisted, _assisted_fields, _assisted),
    Kind("function", FunctionEstimator, _function_fields, _function),
)
