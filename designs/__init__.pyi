from .classical.bernoulli import Bernoulli
from .classical.clustered import Clustered
from .classical.custom import Custom
from .classical.enumerated import Enumerated
from .classical.fixed import Blocked, Complete, Paired
from .classical.observed import from_assignment
from .conformance import check_design
from .design import Design
from .errors import ImpossibleAssignmentError, InputError, TooLargeError
from .exposures.compute import exposure_probabilities
from .exposures.mappings import CustomExposure
from .exposures.neighbors import NeighborExposure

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
