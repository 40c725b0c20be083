"""One row for each design and each exposure mapping that can be described without Python.

Tables, the command line and audit studies all read these rows. A row only names things, so the
command line's help can read it without loading them. Each class that a row names also has a saved
form in `io/saved`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class DesignEntry:
    """A way to assign treatment. Each text is a list of words, with spaces between them."""

    maker: str
    """The class or function of the package `designs` that builds it."""
    options: str | None = None
    """The options of a table that it takes, or None if it is no `--method`. Others are refused."""
    takes: str = ""
    """The maker's leading arguments, from a table: its number of "units", its "blocks", its
    "covariates", or the "base" design that it restricts. "rng" gives it a seed of its own. Its
    options become keywords. A design that takes none has a builder in `tabular.methods`."""
    implied_by: str | None = None
    """An option that selects it when no method is named. A later row goes before an earlier one."""
    study: str | None = None
    """The keys of a study file: the maker's leading arguments, a semicolon, and its keywords."""


@dataclass(frozen=True)
class ExposureEntry:
    """A way in which assignments expose units."""

    maker: str
    """The class of the package `designs` that builds it."""
    over: str
    """The option that gives its first argument: "edges", or "carryover" for the periods."""
    setting: str
    """The key of a study file that gives it a keyword. A table has that option, or none."""


DESIGNS = {
    "complete": DesignEntry("Complete", "cluster treated shares", study="n; m arm_sizes"),
    "bernoulli": DesignEntry(
        "Bernoulli", "cluster p shares", implied_by="p", study="n; p arm_probabilities"
    ),
    "blocked": DesignEntry(
        "Blocked",
        "cluster block treated shares leftovers",
        implied_by="block",
        study="sizes; m arm_sizes",
    ),
    "paired": DesignEntry("Paired", "cluster block", "blocks", study="pairs;"),
    "clustered": DesignEntry("Clustered", study="sizes design;"),
    "gsw": DesignEntry("GSW", "cluster phi p balanced kernel scale", "covariates"),
    "kernel": DesignEntry("KernelAllocation", "cluster kernel strategy scale", "covariates rng"),
    "optimal-pairs": DesignEntry(
        "optimal_pairs", "cluster caliper pool_leftover scale", "covariates"
    ),
    "covariate-blocks": DesignEntry(
        "covariate_blocks", "cluster block_size bins p scale", "covariates"
    ),
    "rerandomized": DesignEntry("Rerandomized", "acceptance", "base covariates rng"),
    "exposure": DesignEntry("ExposureDesign", "phi p max_size max_degree"),
    "graph-clusters": DesignEntry("graph_clusters", "cluster_count p treated"),
    "two-stage": DesignEntry(
        "TwoStage", "group shares block treated p", implied_by="group", study="sizes design shares;"
    ),
    "switchback": DesignEntry(
        "switchback", "length p cluster", implied_by="length", study="periods length; p"
    ),
}
EXPOSURES = {
    "neighbor": ExposureEntry("NeighborExposure", "edges", "levels"),
    "count": ExposureEntry("CountExposure", "edges", "cuts"),
    "global": ExposureEntry("GlobalExposure", "edges", "threshold"),
    "share": ExposureEntry("ShareExposure", "edges", "cuts"),
    "carryover": ExposureEntry("CarryoverExposure", "carryover", "carryover"),
}
"""Where no mapping is named, the first one over what the user gave is meant."""
