"""The rules by which an exposure mapping turns counts of neighbours into a level."""

from typing import NamedTuple

from designs.arrays import Bools, Ints

ANY, NONE, SOME = 0, 1, 2
"""What a level asks of a unit's neighbours: nothing, that none is treated, that some are."""

NO_LIMIT = 2**31
"""An upper limit that no count of neighbours reaches."""


class Rules(NamedTuple):
    """Every unit fits exactly one rule. A *tally* counts a unit's neighbours in some arms."""

    level: Ints
    """The level that each rule gives, in ascending order."""
    own: Bools
    """Rules by arms: the arms that the unit itself may have."""
    tallies: Bools
    """Tallies by arms: the arms that each one counts."""
    low: Ints
    high: Ints
    """Rules by tallies by degrees: the inclusive limits. One degree may stand for all."""
