"""Randomized designs and exposure mappings: who gets what, and with what probability."""

from designs.classical.bernoulli import Bernoulli
from designs.classical.clustered import Clustered
from designs.classical.custom import Custom
from designs.classical.enumerated import Enumerated
from designs.classical.fixed import Blocked, Complete, Paired
from designs.classical.observed import from_assignment
from designs.conformance import check_design
from designs.design import Design
from designs.errors import ImpossibleAssignmentError, InputError, TooLargeError
from designs.exposures.compute import exposure_probabilities
from designs.exposures.mappings import CustomExposure
from designs.exposures.neighbors import NeighborExposure

__all__ = [
    "Bernoulli",
    "Blocked",
    "Clustered",
    "Complete",
    "Custom",
    "CustomExposure",
    "Design",
    "Enumerated",
    "ImpossibleAssignmentError",
    "InputError",
    "NeighborExposure",
    "Paired",
    "TooLargeError",
    "check_design",
    "exposure_probabilities",
    "from_assignment",
]
