"""The exact engine with rates that vary continuously with time. A birth and death stays Poisson."""

import numpy as np
import pytest
from sbml_builder import birth_death, sbml
from scipy.integrate import quad
from support import analyse, assert_near

import ghostsens as gs

LAWS = {
    "k*(1 + sin(w*time))": lambda t, w: 8 * (1 + np.sin(w * t)),
    "k*max(0.1, 1 - 20*(time - w)^2)": lambda t, w: 8 * max(0.1, 1 - 20 * (t - w) ** 2),
    "k + 50*k*exp(-(200*(time - w))^2)": lambda t, w: 8 + 400 * np.exp(-((200 * (t - w)) ** 2)),
}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("start", ["initial", "steady"])
def test_a_wave_a_corner_and_a_narrow_pulse(law, start):
    def mean(w):
        made = quad(
            lambda t: LAWS[law](t, w) * np.exp(t - 3),
            0,
            3,
            points=w + np.array([-0.2121, -0.03, 0.03, 0.2121]),
            epsabs=1e-12,
        )[0]
        return made + (start == "steady") * LAWS[law](0, w) * np.exp(-3)

    model = birth_death(make=law, extra={"k": 8, "g": 1, "w": 1.3}, level=(3, 2))
    table = analyse(
        model, times=3, observe=["X", "var(X)"], parameters=["k", "w"], start=start, engine="fsp"
    ).table
    assert set(table.status) == {"ok"}
    slopes = [mean(1.3) / 8, (mean(1.301) - mean(1.299)) / 0.002]
    assert_near(table["mean"], table.mean_stderr, mean(1.3), within=2e-3)
    assert_near(table.sensitivity, table.stderr, slopes * 2, within=5e-3)


def test_a_stiff_switch_agrees_with_simulation():
    reactions = ["on: Off -> On; 5*Off", "off: On -> Off; max(0, 1e5*(1 - time/w))*On", "make: -> M; k*On"]
    model = sbml(reactions, {"Off": 1, "On": 0, "M": 0}, {"w": 1, "k": 10}, level=(3, 2))
    exact = analyse(model, times=2, observe="M", engine="fsp").table
    runs = gs.simulate(model, 2, observe="M", runs=20_000, engine="native", seed=1, workers=1).summary
    assert_near(runs["mean"], runs.sd / 20_000**0.5, exact["mean"][0], within=0.01)
    # A later switch leaves less time at the end, where the gene is nearly always on.
    assert exact.set_index("parameter").sensitivity["w"] == pytest.approx(-10 * (1 - np.exp(-5)), rel=0.01)
