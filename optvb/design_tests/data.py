"""The data of one experiment, checked against its design."""

from typing import Any, NamedTuple

import pandas as pd

from designs.arrays import Floats, Ints
from designs.balancing.outcomes import as_outcome
from designs.design import Design
from designs.inputs import labels_of, shared_labels
from optvb.advice.assignment import review_design
from optvb.advice.values import OUTCOME, Column


class Data(NamedTuple):
    y: Floats
    z: Ints
    name: str


def as_data(outcome: Any, assignment: Any, design: Design) -> Data:
    if not isinstance(design, Design):
        raise TypeError("design must be the design that was used, such as designs.Complete(n, m).")
    if (labels := design.labels) is None:
        labels = shared_labels(outcome=labels_of(outcome), assignment=labels_of(assignment))
    name = outcome.name if isinstance(outcome, pd.Series) else None
    y, z = as_outcome(outcome, design.n, labels), design.check(assignment)
    column = Column("outcome", "outcome" if name is None else str(name), y)
    OUTCOME.review(column)
    review_design(design, z, outcome, assignment)
    return Data(y, z, column.name)
