from .balancing.allocation import KernelAllocation
from .balancing.balance import balance_table
from .balancing.blocking import covariate_blocks
from .balancing.matching import optimal_pairs
from .balancing.rerandomized import Rerandomized
from .balancing.walk import GSW
from .bipartite.design import ExposureDesign
from .classical.bernoulli import Bernoulli
from .classical.clustered import Clustered
from .classical.custom import Custom
from .classical.enumerated import Enumerated
from .classical.fixed import Blocked, Complete, Paired
from .classical.observed import from_assignment
from .classical.switchbacks import switchback
from .classical.two_stage import TwoStage
from .clustering import graph_clusters
from .conformance import check_design
from .design import Design
from .errors import ImpossibleAssignmentError, InputError, TooLargeError, WorkerError
from .exposures.carryover import CarryoverExposure
from .exposures.compute import exposure_probabilities
from .exposures.counts import CountExposure, ShareExposure
from .exposures.crossed import CrossedExposure
from .exposures.everyone import GlobalExposure
from .exposures.mappings import CustomExposure, Exposure
from .exposures.neighbors import NeighborExposure
from .structure import Strata, Structure

__all__ = [
    "GSW",
    "Bernoulli",
    "Blocked",
    "CarryoverExposure",
    "Clustered",
    "Complete",
    "CountExposure",
    "CrossedExposure",
    "Custom",
    "CustomExposure",
    "Design",
    "Enumerated",
    "Exposure",
    "ExposureDesign",
    "GlobalExposure",
    "ImpossibleAssignmentError",
    "InputError",
    "KernelAllocation",
    "NeighborExposure",
    "Paired",
    "Rerandomized",
    "ShareExposure",
    "Strata",
    "Structure",
    "TooLargeError",
    "TwoStage",
    "WorkerError",
    "balance_table",
    "check_design",
    "covariate_blocks",
    "exposure_probabilities",
    "from_assignment",
    "graph_clusters",
    "optimal_pairs",
    "switchback",
]
