"""The design that flags describe, before any assignment exists."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
import pandas as pd

import designs
from designs.arrays import Ints
from designs.covariates import Covariates
from designs.design import Design
from designs.errors import InputError, listing
from designs.inputs import Groups
from optvb.cli import options
from optvb.cli.request import Request
from optvb.io.columns import starts_with_control
from optvb.io.spelling import fold


@dataclass(frozen=True)
class Subjects:
    """What a design assigns. Each column is indexed by `ids`."""

    ids: pd.Index
    blocks: pd.Series | None = None
    clusters: pd.Series | None = None
    covariates: pd.DataFrame | None = None

    def as_clusters(self) -> "Subjects":
        """One subject for each cluster, with its units' mean covariates."""
        groups = Groups.parse(self.clusters, "--cluster")
        blocks = covariates = None
        if self.blocks is not None:
            if mixed := groups.first_mixed(pd.factorize(self.blocks)[0]):
                raise InputError(
                    f"Cluster {mixed} lies in more than one block. Correct the labels, or make "
                    "them unique if they start again in each block."
                )
            blocks = self.blocks.iloc[groups.first_members].set_axis(groups.names)
        if self.covariates is not None:
            table = Covariates.parse(self.covariates)
            means = pd.DataFrame(table.values, columns=table.names).groupby(groups.codes).mean()
            covariates = means.set_axis(groups.names)
        return Subjects(groups.names, blocks, None, covariates)


def method_of(request: Request) -> str:
    """The method that was named or is implied, once every flag is known to apply to it."""
    method = request.method or _classical(request)
    allowed = set(_METHODS[method][1].split())
    if method == "rerandomized":
        allowed.update(_METHODS[_classical(request)][1].split())
    require_only(request, allowed | {"cluster"}, method)
    return method


def require_only(request: Request, allowed: set[str], method: str) -> None:
    flags = ["block", "cluster", "p", "treated", "shares", *options.BALANCING.names]
    request.refuse(
        [name for name in flags if name not in allowed], f"the {method} design does not use it"
    )


def build(request: Request, method: str, subjects: Subjects) -> Design:
    """Rerandomization judges the units' own covariates, even where clusters are assigned."""
    if subjects.clusters is not None and method != "rerandomized":
        return designs.Clustered(subjects.clusters, build(request, method, subjects.as_clusters()))
    design = _METHODS[method][0](request, subjects)
    design.labels = subjects.ids
    return design


def arm_names(request: Request, design: Design) -> list[str]:
    names = list(request.arms) or [str(arm) for arm in range(design.arms)]
    if len({fold(name) for name in names}) != len(names) or len(names) != design.arms:
        raise InputError(
            f"--arms lists {listing(names)}. Give {design.arms} different names: only complete, "
            "blocked and bernoulli designs take more than two, and not with --p or --treated."
        )
    if not starts_with_control(names):
        raise InputError(f"--arms lists {listing(names)}. List the control arm first.")
    return names


def search_seed(request: Request) -> np.random.Generator:
    """For building a design: a stream apart from the one that draws its assignment."""
    return np.random.default_rng([request.seed or 0, 1])


def _classical(request: Request) -> str:
    if request.p is not None and request.block:
        raise InputError(
            "--p declares independent assignment, and --block fixed numbers within blocks. Give "
            "the one that describes the experiment."
        )
    return "bernoulli" if request.p is not None else "blocked" if request.block else "complete"


def _shares(request: Request) -> list[Fraction]:
    if request.shares:
        request.refuse(["p", "treated"], "--shares sets the arms' sizes")
    try:
        typed = [part for share in request.shares for part in share.split(":")]
        shares = [Fraction(share) for share in typed or ["1"] * max(len(request.arms), 2)]
    except (ValueError, ZeroDivisionError):
        shares = []
    if len(shares) < 2 or min(shares) <= 0:
        raise InputError("--shares needs a positive number for each arm, as in --shares 2,1.")
    return [share / sum(shares) for share in shares]


def _arm_sizes(shares: list[Fraction], n: int) -> Ints:
    """By largest remainder. A tie goes to the earlier arm."""
    sizes = np.array([int(share * n) for share in shares])
    order = sorted(range(len(shares)), key=lambda arm: -(shares[arm] * n % 1))
    sizes[order[: n - sizes.sum()]] += 1
    return sizes


def _complete(request: Request, subjects: Subjects) -> Design:
    n, shares = len(subjects.ids), _shares(request)
    if request.treated:
        return designs.Complete(n, request.treated)
    return designs.Complete(n, arm_sizes=_arm_sizes(shares, n))


def _blocked(request: Request, subjects: Subjects) -> Design:
    blocks, shares = _blocks(request, subjects), _shares(request)
    if request.treated:
        return designs.Blocked(blocks, request.treated)
    counts = blocks.value_counts(sort=False)
    sizes = {size: _arm_sizes(shares, int(size)).tolist() for size in counts.unique()}
    return designs.Blocked(blocks, arm_sizes={name: sizes[size] for name, size in counts.items()})


def _bernoulli(request: Request, subjects: Subjects) -> Design:
    n, shares = len(subjects.ids), _shares(request)
    if request.p is not None:
        return designs.Bernoulli(n, request.p)
    return designs.Bernoulli(n, arm_probabilities=[float(share) for share in shares])


def _paired(request: Request, subjects: Subjects) -> Design:
    return designs.Paired(_blocks(request, subjects))


def _walk(request: Request, subjects: Subjects) -> Design:
    chosen = request.arguments("phi", "p", "balanced", "kernel", "scale")
    return designs.GSW(_covariates(request, subjects), **chosen)


def _kernel(request: Request, subjects: Subjects) -> Design:
    chosen = request.arguments("kernel", "strategy", "scale")
    return designs.KernelAllocation(
        _covariates(request, subjects), rng=search_seed(request), **chosen
    )


def _optimal_pairs(request: Request, subjects: Subjects) -> Design:
    leftover = "pool" if request.pool_leftover else "refuse"
    chosen = request.arguments("caliper", "scale")
    return designs.optimal_pairs(_covariates(request, subjects), leftover=leftover, **chosen)


def _covariate_blocks(request: Request, subjects: Subjects) -> Design:
    chosen = request.arguments("bins", "p", "scale", size="block_size")
    return designs.covariate_blocks(_covariates(request, subjects), **chosen)


def _rerandomized(request: Request, subjects: Subjects) -> Design:
    base = build(request, _classical(request), replace(subjects, covariates=None))
    chosen = request.arguments("acceptance")
    covariates = _covariates(request, subjects)
    return designs.Rerandomized(base, covariates, rng=search_seed(request), **chosen)


def _blocks(request: Request, subjects: Subjects) -> pd.Series:
    if subjects.blocks is None:
        raise InputError(f"--method {request.method} needs each unit's group. Give --block COL.")
    return subjects.blocks


def _covariates(request: Request, subjects: Subjects) -> pd.DataFrame:
    if subjects.covariates is None:
        raise InputError(
            f"--method {request.method} balances covariates. Give --covariates COL,COL."
        )
    return subjects.covariates


# Each method's builder, and the flags that it takes.
_METHODS: dict[str, tuple[Callable[[Request, Subjects], Design], str]] = {
    "complete": (_complete, "treated shares"),
    "blocked": (_blocked, "block treated shares"),
    "bernoulli": (_bernoulli, "p shares"),
    "paired": (_paired, "block"),
    "gsw": (_walk, "phi p balanced kernel scale"),
    "kernel": (_kernel, "kernel strategy scale"),
    "optimal-pairs": (_optimal_pairs, "caliper pool_leftover scale"),
    "covariate-blocks": (_covariate_blocks, "block_size bins p scale"),
    "rerandomized": (_rerandomized, "acceptance"),
}
