"""Pictures of results."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sbml_builder import birth_death
from support import analyse

import ghostsens as gs


@pytest.mark.parametrize("name", ["ranked", "correlation", "heat_map", "distribution", "weights"])
def test_plots_take_and_return_axes(name, full):
    figure, axes = plt.subplots(2 if name in ("distribution", "weights") else 1)
    assert getattr(gs.plots, name)(full, axes) is axes
    figure.savefig(io.BytesIO())
    assert all(ax.has_data() for ax in np.ravel(axes))


def test_a_ranked_plot_shows_the_table():
    result = analyse(
        birth_death(extra={"n": 2}, initial={"X": "n"}),
        times=1,
        parameters=["g", "k", "n"],
        runs=200,
        estimator="reweighting",
    )
    ax = result.plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["k", "g", "n"]
    assert ax.containers[0].lines[0].get_xdata()[:2].tolist() == result.table.elasticity[:2].tolist()
    assert [text.get_text() for text in ax.texts] == ["unsupported"]


def test_plot_picks_the_fitting_picture():
    assert analyse(birth_death(), times=[0, 1, 2, 3], runs=100).plot().get_xlabel() == "time"
    assert analyse(birth_death(), times=1, observe=[f"X>{i}" for i in range(6)], runs=100).plot().images
    assert gs.sweep(birth_death(), "k", [1, 2], engine="fsp").plot().get_xlabel() == "k"
    assert len(analyse(birth_death(), distribution="X", engine="fsp").plot()) == 2


def texts_in(ax):
    return [text.get_text() for text in ax.figure.findobj(plt.Text)]


def test_a_course_has_the_mean_above_a_panel_for_each_parameter():
    result = analyse(birth_death(), times=[1, 2, 3, 4], engine="fsp")
    top = result.plot()
    np.testing.assert_allclose(top.lines[0].get_ydata(), result.table.groupby("time")["mean"].first())
    panels = {ax.get_title(): ax for ax in top.figure.axes if ax.get_title()}
    for name, rows in result.table.groupby("parameter"):
        np.testing.assert_allclose(panels[name].lines[0].get_ydata(), rows.elasticity)


def test_a_long_name_is_broken_between_its_words():
    name = "dephosphorylation_of_the_receptor.k15f"
    model = birth_death().replace('id="g"', f'name="{name}" id="g"')
    top = analyse(model, times=[1, 2, 3, 4], engine="fsp").plot()
    (lines,) = [text.split("\n") for text in texts_in(top) if text.startswith("dephos")]
    assert "".join(lines) == name
    assert len(lines) > 1
    assert all(line[-1] in "_." for line in lines[:-1])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["分解率", "скорость", "معدل", "क्षय", "\U00013000"])
def test_a_name_in_any_script_draws_without_a_warning(name):
    """Where no font has its letters, the id stands in."""
    model = birth_death().replace('id="g"', f'name="{name}" id="g"')
    ax = analyse(model, engine="fsp").plot()
    ax.figure.savefig(io.BytesIO())
    assert {name, "g"} & set(texts_in(ax))
