"""What cannot be inferred from a design that hardly randomizes."""

from designs.arrays import Floats

_ENOUGH_ASSIGNMENTS = 40


def few_assignments(chances: Floats) -> str | None:
    """A warning for a listed design with these probabilities, if it has too few in effect."""
    if len(chances) <= 2:
        return (
            "This design has at most two assignments, so its data cannot tell an effect from a "
            "difference between its two groups: no randomization test can reject, and an interval "
            "is either uninformative or unreliable. optvb.bootstrap_test tests a pure kernel "
            "allocation if the units are an independent sample. For an interval, use GSW."
        )
    if (effective := 1 / (chances @ chances)) >= _ENOUGH_ASSIGNMENTS:
        return None
    return (
        f"This design amounts to only {effective:.0f} equally likely assignments, too few for an "
        "interval to be reliable or for a randomization test to have much power. Randomize more: "
        'use GSW, a larger acceptance, or KernelAllocation with strategy="uniform".'
    )
