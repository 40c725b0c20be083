from .admissibility.audit import audit, estimate_variance
from .admissibility.batch import audit_batch
from .admissibility.check import check_admissibility
from .admissibility.report import Report
from .analysis import analyze
from .bounds.bound import Bound
from .bounds.classical import aronow_samii, neyman
from .bounds.custom import Convex
from .bounds.objectives import Entrywise, Frobenius, Objective, Operator, Schatten, Trace
from .bounds.optimize import optimize
from .bounds.targeted import Targeted
from .certificate import Certificate
from .errors import (
    EmptyExposureError,
    ImpossibleAssignmentError,
    InputError,
    InvalidBoundError,
    OptvbWarning,
    SolverError,
    TooLargeError,
    UnexposableError,
)
from .inference.result import Result
from .io.audits import write_audits
from .problem.problem import Problem

__version__: str

__all__ = [
    "Bound",
    "Certificate",
    "Convex",
    "EmptyExposureError",
    "Entrywise",
    "Frobenius",
    "ImpossibleAssignmentError",
    "InputError",
    "InvalidBoundError",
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
    "analyze",
    "aronow_samii",
    "audit",
    "audit_batch",
    "check_admissibility",
    "estimate_variance",
    "neyman",
    "optimize",
    "write_audits",
]
