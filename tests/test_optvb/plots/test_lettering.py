"""Labels stay text under LaTeX settings and in any script."""

import io
import warnings

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import designs
import optvb
from optvb import plots
from optvb.plots import lettering
from tests.oracle import network_problem

RESULT = optvb.analyze(np.arange(8.0), np.arange(8) % 2, designs.Complete(8, 4))


def drawn(plot, *arguments):
    figure = Figure(layout="constrained")
    ax = plot(*arguments, ax=figure.subplots())
    figure.savefig(io.BytesIO(), dpi=30)
    return ax


def test_latex_sees_no_text(monkeypatch):
    def latex(*arguments):
        raise AssertionError("LaTeX was called")

    monkeypatch.setattr("matplotlib.texmanager.TexManager.make_dvi", latex)
    bound = optvb.aronow_samii(network_problem(8))
    with matplotlib.rc_context({"text.usetex": True}):
        ax = drawn(plots.intervals, {"50% of a_b & c": RESULT})
        drawn(plots.pattern, bound)
        drawn(plots.spectra, bound)
        assert matplotlib.rcParams["text.usetex"]
    assert ax.get_yticklabels()[0].get_text() == "50% of a_b & c"


def test_letters_that_no_font_has_get_one_warning(monkeypatch):
    own = matplotlib.get_data_path()
    fonts = lettering.font_manager.fontManager
    monkeypatch.setattr(fonts, "ttflist", [font for font in fonts.ttflist if own in font.fname])
    with warnings.catch_warnings(record=True, action="always") as caught:
        ax = drawn(plots.intervals, {"東京": RESULT, "दिल्ली": RESULT, "Тверь": RESULT})
    assert [getattr(each.message, "kind", each.message) for each in caught] == ["font_missing"]
    assert ax.get_yticklabels()[0].get_text() == "東京"


@pytest.mark.filterwarnings("error")
def test_another_installed_font_supplies_a_missing_letter():
    with matplotlib.rc_context({"font.family": "DejaVu Serif"}):
        ax = drawn(plots.intervals, {"שלום": RESULT})
    (label, *_) = ax.findobj(lambda each: isinstance(each, Text) and each.get_text() == "שלום")
    assert len(label.get_fontfamily()) == 2
