from .analysis import analyze
from .bounds.bound import Bound
from .bounds.classical import aronow_samii, neyman
from .bounds.objectives import Frobenius
from .bounds.optimize import optimize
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
from .problem.problem import Problem

__version__: str

__all__ = [
    "Bound",
    "EmptyExposureError",
    "Frobenius",
    "ImpossibleAssignmentError",
    "InputError",
    "InvalidBoundError",
    "OptvbWarning",
    "Problem",
    "Result",
    "SolverError",
    "TooLargeError",
    "UnexposableError",
    "analyze",
    "aronow_samii",
    "neyman",
    "optimize",
]
