"""A mapping of treated and untreated units, under a design that has two stages."""

from designs.arrays import Ints
from designs.design import Design
from designs.exposures.mappings import Exposure
from designs.known import Known


class OfTreatments(Exposure):
    """A two-arm mapping that reads each unit's treatment, whatever its group's saturation.

    In two stages, a unit's arm is 2s + 1 if it is treated at saturation s, and 2s if it is not.
    """

    def __init__(self, mapping: Exposure) -> None:
        self.mapping = mapping
        self.levels = mapping.levels
        self.labels = mapping.labels
        self.adjacency = mapping.adjacency

    def level_codes(self, assignments: Ints) -> Ints:
        return self.mapping.level_codes(assignments % 2)

    def known_covariates(self) -> Known:
        return self.mapping.known_covariates()

    def for_design(self, design: Design) -> Exposure:
        return self.mapping.for_design(design)

    def __str__(self) -> str:
        return str(self.mapping)
