"""The contest in a bipartite experiment, where outcomes are linear in the exposures."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from benchmarks.league.contest import Contest, Outcomes, with_ends
from benchmarks.league.rivals import Method, interval
from designs.arrays import Floats, Ints
from designs.sweep import Sweep
from optvb.bipartite.adjusted import AdjustedErl
from optvb.bipartite.moments import exposure_moments, exposure_spread
from optvb.bipartite.plain import plain_erl
from optvb.inference.estimate import Uncertainty

_PLAN = partial(Sweep.plan, events=0, draws=None, rng=0, n_jobs=1, progress=False)


@dataclass(kw_only=True)
class Marketplace(Contest):
    """The rivals are given the exposures in place of the assignment."""

    weights: sparse.csr_array

    def intervals(self, name: str, outcomes: Outcomes, assignments: Ints) -> Floats:
        exposures = np.array([self.weights @ z for z in assignments])
        effects = 1.0 * outcomes[0] - outcomes[1]
        y = outcomes[1] + effects * exposures
        if name in self.rivals:
            found = map(self.rivals[name], y, exposures)
        else:
            found = map(self.adjusted_erl() if name == "adjusted" else self.erl(), y, assignments)
        return with_ends(found) - effects.mean()

    def erl(self) -> Method:
        """`optvb.erl`, with its moments kept from one assignment to the next."""
        moments = exposure_moments(self.design, self.weights, None, _PLAN)
        pairs = [block() for block in moments.blocks]

        def method(y: Floats, z: Ints) -> tuple[float, float]:
            return _interval(plain_erl(y, self.weights @ z, moments, pairs)[0])

        return method

    def adjusted_erl(self) -> Method:
        """Likewise with its model."""
        spread = exposure_spread(self.design, self.weights, None, _PLAN)
        model = AdjustedErl.of(spread, np.ones(self.weights.shape[0]))
        return lambda y, z: _interval(model.estimate(y, z))


def _interval(found: Uncertainty) -> tuple[float, float]:
    return interval(found.linearized.estimate, found.variance, found.df)
