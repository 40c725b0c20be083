"""A bound with its problem, to a file and back."""

import copy
import os
from typing import Any, NamedTuple, TypeVar

from optvb.certificate import Certificate, Provenance
from optvb.estimators.base import Linearizable
from optvb.io.saved.archive import Archive, read
from optvb.io.saved.experiments import experiment_fields, read_experiment
from optvb.io.saved.matrices import Matrices, matrices_fields, read_matrices
from optvb.io.saved.records import Fields, Record
from optvb.matrices import Matrix
from optvb.problem.problem import Problem

T = TypeVar("T")


class Saved(NamedTuple):
    """All that a bound's file holds."""

    problem: Problem
    matrix: Matrix
    name: str
    optimization: Fields
    """The fields of the certificate that the solver supplied."""
    notes: Fields
    """The caller's own content."""

    @classmethod
    def of(
        cls, problem: Problem, matrix: Matrix, name: str, certificate: Certificate, notes: Any
    ) -> "Saved":
        proved = {field: getattr(certificate, field) for field in _OPTIMIZATION}
        proved["notes"] = tuple(map(str, certificate.notes))
        return cls(problem, matrix, name, proved, dict(notes))

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> tuple["Saved", str]:
        """The content of a file, and its fingerprint."""
        return read(path, "bound", _parts)

    def write(self, path: str | os.PathLike[str]) -> str:
        """Write the file, and return its fingerprint."""
        archive = self.packed()
        archive.write(path, _parts)
        return archive.fingerprint

    def packed(self) -> Archive:
        problem = self.problem
        matrices = Matrices(problem.covariance, problem.unobservable, problem.joint, self.matrix)
        content = {
            "name": self.name,
            "matrices": matrices_fields(matrices),
            "experiment": problem.experiment_or_none
            and experiment_fields(problem.experiment_or_none),
            "provenance": _provenance_fields(problem.provenance),
            "thresholded": problem.is_thresholded,
            "optimization": self.optimization,
            "notes": self.notes,
        }
        return Archive.of("bound", content)


def with_notes(bound: T, notes: Fields) -> T:
    """A copy of a bound that carries the caller's own content into its file and fingerprint."""
    noted = copy.copy(bound)
    vars(noted).update(saved_notes=notes, _fingerprint=None)
    return noted


_OPTIMIZATION = {
    "objective": str,
    "solver": str,
    "gap": float,
    "residual": float,
    "admissible": bool,
}


def _parts(record: Record) -> Saved:
    matrices, proved = read_matrices(record.record("matrices")), record.record("optimization")
    optimization = {
        name: proved.optional(name, proved.get, kind) for name, kind in _OPTIMIZATION.items()
    }
    record.require(record.get("name", str), "name", "not be empty")
    return Saved(
        _problem(record, matrices),
        matrices.bound,
        record.get("name", str),
        optimization | {"notes": tuple(proved.items("notes", str))},
        record.get("notes", dict),
    )


def _problem(record: Record, matrices: Matrices) -> Problem:
    problem = Problem.__new__(Problem)
    problem.covariance, problem.unobservable, problem.joint, _ = matrices
    problem.provenance = _provenance(record.record("provenance"))
    problem.is_thresholded = record.get("thresholded", bool)
    problem.experiment_or_none = None
    if part := record.optional("experiment", record.record):
        problem.experiment_or_none = experiment = read_experiment(part, len(problem.covariance))
        record.require(problem.joint is not None, "matrices", "include joint")
        fits = isinstance(experiment.estimator, Linearizable) or not problem.provenance.linearized
        record.require(fits, "provenance", "not linearize a function")
    return problem


def _provenance_fields(provenance: Provenance) -> Fields:
    # Left out where there is none, so that a file from before seeds were kept saves as it was.
    seed = {} if provenance.seed is None else {"seed": provenance.seed}
    unbalanced = {"unbalanced": True} if provenance.unbalanced else {}
    return (
        seed
        | unbalanced
        | {
            "method": provenance.method,
            "linearized": provenance.linearized,
            "draws": provenance.draws,
            "spectral_error": provenance.spectral_error,
            "margin": provenance.margin,
            "unseen_pairs": provenance.unseen_pairs,
            "undefined_probability": provenance.undefined_probability,
        }
    )


def _provenance(record: Record) -> Provenance:
    method = record.choice("method", ("closed_form", "enumeration", "simulation", "given"))
    simulated = method == "simulation"
    return Provenance(
        method=method,
        linearized=record.get("linearized", bool),
        draws=record.count("draws", 1) if simulated else None,
        seed=record.optional("seed", record.count),
        spectral_error=record.number("spectral_error", 0) if simulated else None,
        unbalanced=bool(record.optional("unbalanced", record.get, bool)),
        margin=record.number("margin", 0),
        unseen_pairs=record.count("unseen_pairs"),
        undefined_probability=record.number("undefined_probability", 0, 1),
    )
