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
