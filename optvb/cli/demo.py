"""`optvb demo`: a simulated experiment, where the truth is known and the bounds can be judged."""

import math

import networkx as nx
import numpy as np

import designs
import optvb
from designs.progress import progress_bar
from optvb.display.terminal import field, table

_UNITS = 300
_REPLICATIONS = 1000
_EFFECTS = {"direct": 1.0, "indirect": 0.4, "control": 0.0}


def run() -> str:
    """Simulate the experiment, and return what to print."""
    rng = np.random.default_rng(1)
    design = designs.Bernoulli(_UNITS, p=0.2)
    exposure = designs.NeighborExposure(nx.watts_strogatz_graph(_UNITS, 4, 0.2, seed=1))
    baseline = rng.normal(size=_UNITS)
    potential = {
        level: baseline + effect + 0.3 * rng.normal(size=_UNITS)
        for level, effect in _EFFECTS.items()
    }
    truth = float(np.mean(potential["direct"] - potential["control"]))

    problem = optvb.Problem(design, exposure=exposure, contrast=("direct", "control"))
    bounds = [optvb.optimize(problem), optvb.aronow_samii(problem)]
    results = []
    with progress_bar(_REPLICATIONS, "repeating the experiment", True) as bar:
        for z in design.sample(_REPLICATIONS, rng=rng):
            got = exposure(z)
            y = np.select([got == level for level in potential], list(potential.values()))
            results.append([bound.estimate(y, z) for bound in bounds])
            bar.update()

    once = [["Bound", "Estimate", "Std. error", "95% interval"]]
    for result in results[0]:
        interval = "[{:.3f}, {:.3f}]".format(*result.conf_int())
        once.append([result.bound, f"{result.estimate:.3f}", f"{result.std_error:.3f}", interval])
    true_variance = np.var([pair[0].estimate for pair in results], ddof=1)
    repeated = [
        ["", "Variance", "Ratio to true", "Coverage", "Mean width"],
        ["True variance", f"{true_variance:.5f}", "1.00", "", ""],
    ]
    for series in zip(*results, strict=True):
        mean = np.mean([result.variance for result in series])
        low, high = np.transpose([result.conf_int() for result in series])
        covered = np.mean((low <= truth) & (truth <= high))
        figures = f"{mean:.5f}", f"{mean / true_variance:.2f}", f"{covered:.1%}"
        repeated.append([series[0].bound, *figures, f"{np.mean(high - low):.3f}"])
    return "\n".join(
        [
            "A network experiment with simulated outcomes\n",
            field("Design", str(design)),
            field("Exposure", str(exposure)),
            field("Estimand", f"direct - control, whose true value is {truth:.3f}"),
            "\nOne run of the experiment:\n",
            table(once),
            f"\nThe variance of the estimate over {_REPLICATIONS:,} runs (known to about "
            f"{math.sqrt(2 / _REPLICATIONS):.0%}), and each bound's mean estimate of it:\n",
            table(repeated),
            "",
            field("Certified", str(bounds[0].certificate)),
        ]
    )
