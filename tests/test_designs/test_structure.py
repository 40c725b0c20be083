"""A new design states its structure in its own file, and the rest of the library follows."""

from functools import cached_property
from itertools import permutations, product

import numpy as np
import pytest

import designs
import optvb
from designs.exposures.probabilities import ExposureProbabilities
from designs.inputs import Groups
from designs.known import Columns
from designs.structure import Grouping, SecondStage
from optvb.errors import collected_advice
from optvb.problem import symmetry


class Couples(designs.Design):
    """In each street of four couples, one couple is treated."""

    def __init__(self, streets):
        super().__init__(8 * streets, 2)
        self.streets = streets

    def _draw(self, size, rng):
        chosen = rng.integers(4, size=(size, self.streets, 1))
        return (chosen == np.arange(8) // 2).reshape(size, self.n).astype(int)

    def _describe(self, noun):
        return "one couple in each street"

    @cached_property
    def structure(self):
        couples = np.arange(4 * self.streets)
        chances = np.tile([0.75, 0.25], (len(couples), 1))
        sizes = np.tile([3, 1], (self.streets, 1))
        return designs.Structure(designs.Strata(couples.repeat(2), couples // 4, chances, sizes))

    def listed(self):
        chosen = np.array(list(product(range(4), repeat=self.streets)))
        return (chosen[:, :, None] == np.arange(8) // 2).reshape(-1, self.n).astype(int)


class SplitPlot(designs.Design):
    """Some plots get the first factor. In every plot, each of three units gets one dose."""

    def __init__(self, plots, treated):
        super().__init__(3 * plots, 6)
        self.clusters = np.arange(self.n) // 3
        self.whole = designs.Complete(plots, treated)

    def _draw(self, size, rng):
        doses = rng.random((size, self.whole.n, 3)).argsort(axis=2)
        return (3 * self.whole.sample(size, rng=rng)[:, :, None] + doses).reshape(size, self.n)

    def _describe(self, noun):
        return "a split plot"

    @cached_property
    def structure(self):
        sizes = np.ones((self.whole.n, 6), dtype=int)
        second = SecondStage(Groups.parse(self.clusters, "plots"), self.whole, sizes)
        return designs.Structure(second.strata, second)

    def listed(self):
        doses = np.array(list(product(permutations(range(3)), repeat=self.whole.n)))
        return (3 * self.whole.enumerate()[0][:, None, :, None] + doses).reshape(-1, self.n)


class Crossover(designs.Design):
    """Each subject tosses a coin for the one of two periods in which they are treated."""

    def __init__(self, subjects):
        super().__init__(2 * subjects, 2)

    def _draw(self, size, rng):
        return (rng.integers(2, size=(size, self.n // 2)).repeat(2, axis=1) + np.arange(self.n)) % 2

    def _describe(self, noun):
        return "a crossover"

    def exact_probabilities(self, exposure):
        return None if exposure.interferes else CrossoverProbabilities(self.n, exposure.levels)

    def listed(self):
        coins = np.array(list(product(range(2), repeat=self.n // 2)))
        return (coins.repeat(2, axis=1) + np.arange(self.n)) % 2


class CrossoverProbabilities(ExposureProbabilities):
    method = "closed_form"

    def __init__(self, n, levels):
        self.levels = levels
        self.first = np.full((n, 2), 0.5)

    def pairs(self, rows, columns):
        a, i = np.divmod(rows[:, :, None], len(self.first))
        b, j = np.divmod(columns[:, None, :], len(self.first))
        return np.where(i // 2 == j // 2, 0.5 * ((a + i + b + j) % 2 == 0), 0.25)


@pytest.mark.parametrize("dense_order", [0, 1000])
@pytest.mark.parametrize(
    ("design", "contrast"),
    [
        (Couples(3), (1, 0)),
        (SplitPlot(3, 1), (5, 3)),
        (SplitPlot(3, 1), (4, 0)),
        (Crossover(4), (1, 0)),
    ],
    ids=str,
)
def test_a_new_design_has_closed_form_moments_and_a_valid_bound(
    design, contrast, dense_order, monkeypatch
):
    monkeypatch.setattr(symmetry, "_DENSE_ORDER", dense_order)
    designs.check_design(design, draws=500)
    with collected_advice():
        problem = optvb.Problem(design, contrast=contrast, estimator="horvitz_thompson")
        bound = optvb.optimize(problem, n_jobs=1)
    assert bound.certificate.method == "closed_form"

    seen = np.hstack([design.listed() == arm for arm in contrast]).astype(float)
    weights = seen / seen.mean(axis=0) * np.repeat([1, -1], design.n) / design.n
    covariance = np.cov(weights.T, bias=True)
    np.testing.assert_allclose(np.asarray(problem.covariance), covariance, atol=1e-13)
    B = np.asarray(bound.matrix)
    assert np.linalg.eigvalsh(B - covariance).min() > -1e-9
    assert not B[seen.T @ seen == 0].any()


@pytest.mark.parametrize("estimator", ["hajek", "adjusted"])
def test_a_new_design_gives_what_the_built_in_one_with_its_structure_gives(estimator):
    design = Couples(500)
    couples = np.arange(design.n) // 2
    same = designs.Clustered(couples, designs.Blocked(np.arange(design.n // 2) // 4, 1))
    z = design.sample(rng=0)
    y = np.random.default_rng(1).normal(size=design.n) + couples // 4 % 7 + z
    own, known = (optvb.analyze(y, z, each, estimator=estimator) for each in (design, same))
    assert own.certificate.method == "closed_form"
    assert own.adjusted_for == known.adjusted_for
    assert bool(own.adjusted_for) == (estimator == "adjusted")
    assert (own.estimate, own.std_error, own.df) == pytest.approx(
        (known.estimate, known.std_error, known.df)
    )


def test_a_new_design_of_two_stages_gets_the_bound_that_ignores_the_groups_levels():
    design = SplitPlot(400, 150)
    z = design.sample(rng=0)
    y = np.random.default_rng(1).normal(size=design.n)
    for estimator in ("hajek", "adjusted"):
        with collected_advice():
            plain, shifted = (
                optvb.analyze(outcome, z, design, contrast=(5, 3), estimator=estimator)
                for outcome in (y, y + 10 * np.sin(design.clusters))
            )
        assert plain.bound == "group-wise"
        assert plain.std_error == pytest.approx(shifted.std_error)
        assert plain.std_error == pytest.approx(np.sqrt(2 / 150), rel=0.15)


def test_a_new_design_can_be_audited_at_a_size_that_cannot_be_listed():
    design = Couples(30)
    same = designs.Clustered(np.arange(240) // 2, designs.Blocked(np.arange(120) // 4, 1))
    own, known = (optvb.audit(optvb.Problem(each), "hc2") for each in (design, same))
    assert own.verdict == known.verdict == "invalid"
    assert own.worst_ratio == pytest.approx(known.worst_ratio)


def test_clusters_of_clusters_state_the_coarsest():
    inner = designs.Clustered([0, 0, 1, 2], designs.Complete(3, 1))
    design = designs.Clustered([3, 0, 1, 2, 2], inner)
    assert design.structure.classical.cluster.tolist() == [2, 0, 0, 1, 1]
    assert Grouping(design.structure.grouping.groups, designs.GSW(np.eye(4))).strata is None


class Earlier(designs.Design):
    """Complete randomization of a third, written with the hooks of the first release."""

    def _draw(self, size, rng):
        return rng.permuted(np.tile(np.arange(self.n) < self.n // 3, (size, 1)), axis=1).astype(int)

    def _describe(self, noun):
        return f"a third of {self.n} {noun}s"

    def _strata(self):
        from designs.design import Strata

        chances = np.tile([2 / 3, 1 / 3], (self.n, 1))
        sizes = np.array([[2, 1]]) * (self.n // 3)
        return Strata(np.arange(self.n), np.zeros(self.n, dtype=int), chances, sizes)

    def _known(self):
        return [*super()._known(), Columns(np.arange(self.n)[:, None] ** 2.0, "the order")]

    def _objection(self, assignment, noun, labels):
        return None if 3 * assignment.sum() == self.n else "it does not treat a third"


def test_a_subclass_with_the_earlier_hooks_keeps_working():
    design = Earlier(60, 2)
    z = design.sample(rng=0)
    y = np.random.default_rng(1).normal(size=60)
    found = optvb.analyze(y, z, design)
    assert found.certificate.method == "closed_form"
    assert found.std_error == pytest.approx(optvb.analyze(y, z, designs.Complete(60, 20)).std_error)
    assert "the order" in optvb.analyze(y, z, design, estimator="adjusted").adjusted_for
    clustered = designs.Clustered(np.arange(120) // 2, design)
    assert str(clustered).endswith("a third of 60 clusters")
    assert designs.exposure_probabilities(clustered).method == "closed_form"
    with pytest.raises(optvb.ImpossibleAssignmentError, match="a third"):
        clustered.check(np.ones(120, dtype=int))


def test_the_earlier_hooks_override_those_of_a_built_in_class():
    class Listed(designs.Complete):
        def _strata(self):
            return super()._strata() if self.n > 4 else None

        def _enumerate(self):
            return np.eye(self.n, dtype=int), np.array([0.4, 0.3, 0.2, 0.1])

    found = designs.exposure_probabilities(Listed(4, 1))
    assert found.first[:, 1] == pytest.approx([0.4, 0.3, 0.2, 0.1])
    assert designs.exposure_probabilities(Listed(5, 1)).method == "closed_form"

    class Opposite(designs.Exposure):
        levels = (0, 1)

        def _codes(self, assignments):
            return 1 - assignments

        def _known(self):
            return ["something"]

    assert Opposite()([0, 1, 1]).tolist() == [1, 0, 0]
    assert Opposite().known_covariates() == ["something"]
