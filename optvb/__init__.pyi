from . import plots
from .admissibility.audit import audit
from .admissibility.batch import audit_batch
from .admissibility.check import check_admissibility
from .admissibility.estimates import estimate_variance
from .admissibility.report import Report
from .arrays import analyze, compare
from .bipartite.estimator import erl
from .bounds.bound import Bound
from .bounds.classical import aronow_samii
from .bounds.neyman import neyman
from .bounds.objectives import Convex, Entrywise, Frobenius, Objective, Operator, Schatten, Trace
from .bounds.optimize import optimize
from .bounds.targeted import Targeted
from .certificate import Certificate
from .design_tests.bootstrap import bootstrap_test
from .design_tests.randomization import randomization_test
from .design_tests.walk import analyze_walk
from .display.export import to_latex, to_markdown
from .errors import (
    EmptyExposureError,
    ImpossibleAssignmentError,
    InputError,
    InvalidBoundError,
    OptvbWarning,
    SolverError,
    TooLargeError,
    UnexposableError,
    WorkerError,
)
from .estimators.assisted import ModelAssisted
from .estimators.base import Estimator, Linearizable
from .estimators.missing import fill_missing
from .inference.result import Result
from .io.audits import write_audits
from .io.record import load_design
from .loading import load
from .planning.diagnosis import diagnose
from .planning.power import power
from .planning.simulation import simulate
from .problem.problem import Problem
from .tabular.effects import effects
from .tabular.planning.search import plan

__version__: str

__all__ = [
    "Bound",
    "Certificate",
    "Convex",
    "EmptyExposureError",
    "Entrywise",
    "Estimator",
    "Frobenius",
    "ImpossibleAssignmentError",
    "InputError",
    "InvalidBoundError",
    "Linearizable",
    "ModelAssisted",
    "Objective",
    "Operator",
    "OptvbWarning",
    "Problem",
    "Report",
    "Result",
    "Schatten",
    "SolverError",
    "Targeted",
    "TooLargeError",
    "Trace",
    "UnexposableError",
    "WorkerError",
    "analyze",
    "analyze_walk",
    "aronow_samii",
    "audit",
    "audit_batch",
    "bootstrap_test",
    "check_admissibility",
    "compare",
    "diagnose",
    "effects",
    "erl",
    "estimate_variance",
    "fill_missing",
    "load",
    "load_design",
    "neyman",
    "optimize",
    "plan",
    "plots",
    "power",
    "randomization_test",
    "simulate",
    "to_latex",
    "to_markdown",
    "write_audits",
]
