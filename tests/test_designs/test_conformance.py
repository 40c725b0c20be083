import numpy as np
import pytest

import designs
from tests.oracle import CASES, CLUSTERS

DESIGNS = {name: case.design for name, case in CASES.items()} | {
    "custom": designs.Custom(5, lambda rng: rng.permutation([0, 0, 1, 1, 2])),
    "custom with marginals": designs.Custom(
        4, lambda rng: rng.permutation([0, 0, 0, 1]), arm_probabilities=[0.75, 0.25]
    ),
    "clustered custom": designs.Clustered(CLUSTERS, designs.Custom(5, lambda r: r.random(5) < 0.3)),
    "clustered list": designs.Clustered(CLUSTERS, CASES["enumerated"].design),
    "nested clusters": designs.Clustered(
        CLUSTERS, designs.Clustered([0, 1, 1, 2, 2], designs.Complete(3, 1))
    ),
    "observed": designs.from_assignment([0, 0, 2, 1, 1, 0], blocks=list("aabbab")),
    "one unit": designs.Bernoulli(1, 0.3),
    "sure units": designs.Bernoulli(3, [0, 1, 0.4]),
    "a block of one": designs.Blocked([1, 1, 2], 1),
    "large": designs.Blocked(np.arange(3000) % 7, 100),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_every_design_conforms(name):
    designs.check_design(DESIGNS[name])


def test_every_exported_design_is_in_the_suite():
    exported = [getattr(designs, name) for name in designs.__all__]
    kinds = {x for x in exported if isinstance(x, type) and issubclass(x, designs.Design)}
    assert kinds - {designs.Design} == {type(design) for design in DESIGNS.values()}


@pytest.mark.parametrize(
    ("draw", "promise"),
    [
        (lambda size, rng: np.zeros((size, 4)), "well_formed"),
        (lambda size, rng: np.random.default_rng().integers(2, size=(size, 4)), "seed"),
        (lambda size, rng: rng.integers(2, size=(size, 4)), "accepted"),
        (lambda size, rng: np.tile([1, 1, 0, 0], (size, 1)), "marginals"),
        (lambda size, rng: rng.choice([[1, 1, 0, 0], [0, 0, 1, 1]], size), "pairs"),
    ],
)
def test_the_suite_catches_a_broken_design(draw, promise):
    design = designs.Complete(4, 2)
    design._draw = draw
    with pytest.raises(AssertionError, match=promise):
        designs.check_design(design)


def test_the_suite_catches_a_wrong_list():
    design = designs.Complete(4, 1)
    design._enumerate = lambda: (np.eye(4, dtype=int), np.array([0.4, 0.2, 0.2, 0.2]))
    with pytest.raises(AssertionError, match="list"):
        designs.check_design(design)
