"""Subgroups, weights and missing outcomes in a marketplace."""

import numpy as np
import pandas as pd
import pytest

import designs
import optvb
from optvb.bipartite.data import line_up
from optvb.bipartite.estimator import Marketplace
from optvb.errors import collected_advice
from tests.test_optvb.bipartite.test_erl_adjusted import weights


class Table:
    """A marketplace with subgroups, weights and a covariate, analysed by `effects`."""

    rng = np.random.default_rng(2)
    design, W = designs.Bernoulli(80, 0.4), weights(240, 80)
    z = design.sample(rng=rng)
    units = pd.DataFrame({"id": range(240), "g": rng.choice(["a", "b"], 240)})
    units = units.assign(w=rng.exponential(size=240), before=rng.normal(size=240))
    units["y"] = 2 * W @ z + units.before + rng.normal(size=240)
    source, target = W.nonzero()
    edges = pd.DataFrame({"source": source, "target": target, "weight": W[source, target]})

    @classmethod
    def ask(cls, units, **options):
        with collected_advice():
            return optvb.effects(
                units,
                outcome="y",
                edges=cls.edges[cls.edges.source.isin(units.id)],
                assignment=pd.DataFrame({"id": range(80), "z": cls.z}),
                treatment="z",
                bipartite=True,
                p=0.4,
                **{"estimator": "adjusted"} | options,
            )

    @classmethod
    def figures(cls, units, **options):
        return cls.ask(units, **options).tidy()[["estimate", "std_error", "df"]].to_numpy()


@pytest.mark.parametrize("covariates", [{}, {"covariates": "before"}])
@pytest.mark.parametrize(
    "question",
    [{"by": "g"}, {"unit_weight": "w"}, {"missing": "drop"}, {"by": "g", "unit_weight": "w"}],
)
def test_every_question_obeys_the_invariances(question, covariates):
    units, options = Table.units, question | covariates
    if "missing" in question:
        units = units.assign(y=units.y.mask(units.id % 7 == 0))
    found = Table.figures(units, **options)
    moved = units.assign(y=100 + 3 * units.y, w=units.w / 50, g=units.g.map({"a": "c", "b": "d"}))
    moved = Table.figures(moved.sample(frac=1, random_state=0), **options)
    assert moved == pytest.approx(found * [3, 3, 1])


def test_subgroups_weights_and_dropped_rows_agree_with_the_units_alone():
    units, options = Table.units, {"covariates": "before"}
    inside = units.g == "a"
    alone = Table.figures(units[inside], **options)[0]
    outside = units.assign(y=units.y.where(inside), before=units.before.where(inside))
    for table, question in [
        (units, {"by": "g"}),
        (units.assign(w=7.0), {"by": "g", "unit_weight": "w"}),
        (units.assign(w=2.0 * inside), {"unit_weight": "w"}),
        (outside, {"missing": "drop"}),
    ]:
        assert Table.figures(table, **question, **options)[0] == pytest.approx(alone)


@pytest.mark.parametrize("estimator", ["erl", "adjusted"])
def test_a_subgroup_names_its_own_units(estimator):
    inside = np.arange(240) < 30
    data = line_up(Table.units.y, Table.z, Table.design, Table.W)
    market = Marketplace(data, Table.design, Table.units.w.to_numpy(), estimator=estimator)
    with collected_advice():
        first = next(market.by({"a": inside, "b": ~inside}))[2]
    assert first.estimand == "the weighted average effect over 30 outcome units"


def test_the_difference_of_subgroups_that_share_their_targets_has_their_covariance():
    # Two copies of the same units differ by nothing, however noisy each of them is.
    W, y = np.vstack([Table.W, Table.W]), np.tile(Table.units.y, 2)
    first = np.arange(480) < 240
    data = line_up(y + 5 * first + 3 * first * (W @ Table.z), Table.z, Table.design, W)
    with collected_advice():
        market = Marketplace(data, Table.design, estimator="adjusted")
        one, _, gap = (result for _, _, result in market.by({"a": first, "b": ~first}))
    assert gap.estimate == pytest.approx(-3)
    assert gap.std_error < 1e-6 * one.std_error
