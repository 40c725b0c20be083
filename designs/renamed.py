"""Subclasses that use the earlier names of a design's or an exposure mapping's hooks."""

from typing import Any, TypeVar

from designs.structure import Structure

C = TypeVar("C", bound=type)

_RENAMED = {
    "_known": "known_covariates",
    "_objection": "why_impossible",
    "_unbalanced": "without_balancing",
    "_lost_covariates": "lost_covariates",
    "_caveat": "caveat",
    "_exchangeable": "is_exchangeable",
    "_symmetric": "is_symmetric",
    "_listed": "is_listed",
    "_ordered": "order_matters",
    "_codes": "level_codes",
}


def keep_earlier_names(cls: C) -> C:
    """Give the class each of its own hooks under both names, so that `super()` finds either."""
    own: dict[str, Any] = dict(vars(cls))
    if "_strata" in own:
        own["structure"] = property(lambda design: Structure(design._strata()))
    elif "structure" in own:
        own["_strata"] = lambda design: own["structure"].__get__(design).classical
    for pair in (*_RENAMED.items(), ("_strata", "structure")):
        for name, other in (pair, pair[::-1]):
            if other in own and name not in vars(cls):
                setattr(cls, name, own.get(name, own[other]))
    return cls
