"""The allowance for a step's bias, against means whose bias is known."""

import numpy as np
import pytest

from ghostsens.diagnostics.jackknife import Noisy
from ghostsens.estimators.coupled.bias import LEFT_BY_EXTRAPOLATION, MOST_GAP, bend, gap_between
from ghostsens.estimators.coupled.perturbation import Perturbation

# Each has the slope 1 at 0.
TO_BOTH_SIDES = {"sigmoid": np.tanh, "pole": lambda x: x / (1 - x / 4), "wave": lambda x: 2 * np.sin(x / 2)}
TO_ONE_SIDE = {"hyperbola": lambda x: x / (1 + x), "approach": lambda x: -np.expm1(-x)}


def replicates(value):
    return np.reshape(value, (1, 1, 1, -1)) + np.linspace(0, 1e-9, 20).reshape(-1, 1, 1, 1)


def step_bias(small, large, slope, perturbation):
    gap = gap_between(replicates(small), replicates(large), Noisy.of(replicates(slope)))
    allowance = LEFT_BY_EXTRAPOLATION * perturbation.extrapolation * np.abs(gap.value)
    return allowance, gap.share > MOST_GAP[perturbation.order]


@pytest.mark.parametrize("step", [0.03, 0.1, 0.2, 0.4, 0.8, 1.2])
@pytest.mark.parametrize("name", TO_BOTH_SIDES | TO_ONE_SIDE)
def test_the_allowance_covers_the_bias_and_shrinks_with_the_step(name, step):
    steps = np.array([step, 3 * step])
    if name in TO_ONE_SIDE:
        small, large = TO_ONE_SIDE[name](steps) / steps
        slope = small + (small - large) / 2
    else:
        small, large = (TO_BOTH_SIDES[name](steps) - TO_BOTH_SIDES[name](-steps)) / (2 * steps)
        slope = small + (small - large) / 8

    perturbation = Perturbation(parameters=(0,), step=step, largest_step=step, side=int(name in TO_ONE_SIDE))
    allowance, is_too_large = step_bias(small, large, slope, perturbation)
    if step <= 0.2:
        assert not is_too_large.item()
    if not is_too_large.item():
        assert abs(slope - 1) < (1 if step <= 0.1 else 2) * allowance.item()
        assert allowance.item() < 0.6 * step**perturbation.order


@pytest.mark.parametrize("step", [0.1, 0.2, 0.4, 0.8, 1.2])
@pytest.mark.parametrize("other_slope", [0.5, 1, 1.5])
def test_a_linear_parameter_does_not_hide_one_that_levels_off(other_slope, step):
    small, large = ([np.tanh(each) / each, other_slope] for each in (step, 3 * step))
    slope = small + np.subtract(small, large) / 8
    perturbation = Perturbation(parameters=(0, 1), step=step, together=True)
    allowance, is_too_large = step_bias(small, large, slope, perturbation)
    assert is_too_large.item() == (step > 0.5)
    if not is_too_large.item():
        assert allowance[0, 0, 0] > 0.5 * abs(slope[0] - 1)


@pytest.mark.parametrize(
    ("shift", "error", "change", "is_too_large"),
    [(20, 1, 30, True), (20, 10, 30, False), (20, 1, 300, False), (2, 0.1, 0, False)],
    ids=["tipped", "noise", "nearly straight", "at an optimum"],
)
def test_only_a_clear_and_large_shift_of_the_mean_limits_the_step(shift, error, change, is_too_large):
    noisy = Noisy(np.array([shift]), np.full((25, 1), error / 5))
    assert (bend(noisy, mean=np.array([100]), change=np.array([change])) > 1).item() == is_too_large
