"""Certified optimal variance bounds for randomized experiments."""

from designs.errors import ImpossibleAssignmentError, InputError, TooLargeError
from optvb.analysis import analyze
from optvb.bounds.bound import Bound
from optvb.bounds.classical import aronow_samii, neyman
from optvb.bounds.objectives import Frobenius
from optvb.bounds.optimize import optimize
from optvb.errors import (
    EmptyExposureError,
    InvalidBoundError,
    OptvbWarning,
    SolverError,
    UnexposableError,
)
from optvb.inference.result import Result
from optvb.problem.problem import Problem

__version__ = "0.1.0"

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
