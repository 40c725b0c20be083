"""The atlas's page, its data and today's audits all say the same."""

import numpy as np
import pandas as pd
import pytest

import designs
import optvb
from benchmarks.atlas import cases
from benchmarks.atlas.__main__ import DATA, PAGE
from benchmarks.atlas.page import filled
from benchmarks.atlas.published import FINDINGS

TABLE = pd.read_csv(DATA)
ROWS = {row.label: row for section in cases.SECTIONS.values() for row in section}


def test_the_page_shows_every_cell():
    page = PAGE.read_text(encoding="utf-8")
    assert filled(page, TABLE) == page
    assert page.count("<br>") == sum(len(r.sizes) * len(r.estimators) for r in ROWS.values())


@pytest.mark.parametrize("finding", FINDINGS, ids=lambda finding: finding.source)
def test_published_answers(finding):
    assert finding.agrees(TABLE)


def test_the_smallest_exact_cells_are_up_to_date():
    slow = ["Lin's estimator", "clusters of 2 to 20", "small world"]
    cells = TABLE[(TABLE["size"] == 20) & ~TABLE.design.isin(slow)]
    for cell in cells.itertuples():
        found = cases.cell(ROWS[cell.design], 20, cell.variance_estimator)
        assert found["verdict"] == cell.verdict
        for figure in ("worst_ratio", "ordinary_ratio"):
            assert found[figure] == pytest.approx(getattr(cell, figure), abs=1e-6)


def test_the_ordinary_ratio_is_that_of_simulated_trials():
    clusters = np.arange(40) // 5
    design = designs.Clustered(clusters, designs.Complete(8))
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(20_000, 8))[:, clusters]
    y = np.sqrt(cases.SHARED) * shared + np.sqrt(1 - cases.SHARED) * rng.normal(size=shared.shape)
    z = design.sample(len(y), rng=rng) == 1
    treated, control = (y[arm].reshape(-1, 20) for arm in (z, ~z))
    neyman = (treated.var(axis=1, ddof=1) + control.var(axis=1, ddof=1)) / 20
    simulated = neyman.mean() / np.var(treated.mean(axis=1) - control.mean(axis=1))
    bound = optvb.audit(optvb.Problem(design), "hc2").bound
    assert cases.ordinary_ratio(bound) == pytest.approx(simulated, rel=0.04)
