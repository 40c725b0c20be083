"""Errors named for the user's mistake, and the warning that carries advice."""

from collections.abc import Iterable
from difflib import get_close_matches

from designs.errors import ImpossibleAssignmentError as ImpossibleAssignmentError
from designs.errors import InputError as InputError
from designs.errors import OptvbWarning as OptvbWarning
from designs.errors import TooLargeError as TooLargeError
from designs.errors import WorkerError as WorkerError
from designs.errors import collected_advice as collected_advice
from designs.errors import concerning as concerning
from designs.errors import listing
from designs.errors import warn as warn
from designs.messages import Explained


class UnexposableError(InputError):
    """Some units can never get a contrasted exposure, so the estimand is undefined."""

    cause = ""
    """The message without its remedy."""


class EmptyExposureError(InputError):
    """The estimator is undefined for the observed assignment."""


class InvalidBoundError(InputError):
    """The matrix is not a valid bound for its problem."""


class SolverError(Explained, RuntimeError):
    """A solver returned nothing that could be made into a valid bound."""


class UnknownOptionError(InputError, TypeError):
    """A function was given a keyword that it does not have."""


def require_known(function: str, given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a keyword that is not known, and name the nearest one that is."""
    known = sorted(known)
    for keyword in (keyword for keyword in given if keyword not in known):
        hint = f"Choose from {listing(known, len(known))}."
        if (meant := {"seed": "rng", "jobs": "n_jobs", "units": "subset"}.get(keyword)) in known:
            hint = f"Use {meant}=."
        elif nearest := get_close_matches(keyword.lower(), known, 1, cutoff=0.7):
            hint = f"Did you mean {nearest[0]!r}?"
        raise UnknownOptionError(f"{function}() has no keyword {keyword!r}. {hint}")
