"""Errors by the jackknife, and the blend of two estimates."""

import math

import numpy as np
import pytest
from support import assert_near

from ghostsens.diagnostics.jackknife import Noisy, blend, leave_one_out, ratio
from ghostsens.diagnostics.rows import like_their_neighbours


def test_the_jackknife_of_a_mean_is_its_standard_error():
    values = np.random.default_rng(1).normal(size=64)
    mean = Noisy.of(ratio(leave_one_out(values), leave_one_out(np.ones(64))))
    assert (mean.value, mean.stderr) == pytest.approx((values.mean(), values.std(ddof=1) / 8))


@pytest.mark.parametrize("scale", [0.01, 1, 30])
def test_a_blend_is_unbiased_honest_and_no_worse_than_either_part(scale):
    random = np.random.default_rng(1)
    draws = [random.exponential(size=(64, 4000)) - 1, scale * (1 - random.exponential(size=(64, 4000)))]
    mixed = blend(*(Noisy(d.mean(axis=0), (d - d.mean(axis=0)) / math.sqrt(64 * 63)) for d in draws))
    assert abs(mixed.value.mean()) < 4.5 * mixed.value.std() / math.sqrt(4000)
    assert mixed.value.var() < 1.1 * min(1, scale**2) / 64
    assert np.mean(mixed.stderr**2) == pytest.approx(mixed.value.var(), rel=0.1)


@pytest.mark.parametrize("scale", [1e20, 1e150, np.inf])
def test_a_blend_with_a_wild_estimate_keeps_the_good_one(scale):
    noise = np.random.default_rng(1).normal(size=(2, 64, 50)) / 80
    good, wild = (
        Noisy(np.full(50, 5.0), noise[0] - noise[0].mean(axis=0)),
        Noisy(np.ones(50), noise[1] * scale),
    )
    mixed = blend(good, wild)
    assert_near(mixed.value, mixed.stderr, 5, 0.03)


def test_only_a_dip_in_the_noise_of_bins_is_filled():
    def noise_after(noise):
        noise = np.array(noise, dtype=float)[None, :, None]
        return like_their_neighbours(Noisy(0 * noise, noise[None])).noise.ravel().tolist()

    assert noise_after([10] * 5 + [5] + [10] * 5) == pytest.approx([10] * 5 + [9] + [10] * 5)
    assert noise_after([100, 30, 9, 2, 1, 0]) == pytest.approx([100, 30, 9, 2, 1, 0])
