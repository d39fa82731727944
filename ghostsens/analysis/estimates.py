"""What every estimator returns, and the checks that they share."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..errors import listed
from ..model.parameters import zero_rate
from .jackknife import Noisy, Sums, Tally, ratio
from .study import Study

# A variance known no better than this rests on too few independent happenings for an error bar to hold.
MOST_VARIANCE_ERROR = 0.2
FEWEST_FIRINGS = 30
FEWEST_SLOTS = 16


@dataclass(frozen=True, eq=False)
class Doubt:
    """A reason not to trust some rows."""

    rows: np.ndarray  # booleans that broadcast to [time, function, parameter]
    reason: str
    status: str = "unconverged"
    withheld: bool = False  # there is not even a rough number
    final: bool = False  # more work would not help


@dataclass(eq=False)
class Estimates:
    """Arrays have the replicates of the jackknife on their first axis. Slopes are per `Parameter.scale`."""

    times: np.ndarray
    means: np.ndarray  # [replicate, time, function]
    slopes: np.ndarray  # [replicate, time, function, multiplier]: the plain covariances
    controlled: np.ndarray | None = None  # [replicate, time, function, parameter]
    controlled_means: np.ndarray | None = None  # like means, where the control variate gives better ones
    bias: np.ndarray = field(default_factory=lambda: np.zeros(1))  # that `controlled` may have
    multiplier_means: np.ndarray | None = None  # like slopes
    independent_samples: np.ndarray | None = None  # [function]
    relaxation: np.ndarray | float = 0.0  # [function], in a steady state
    inflation: np.ndarray | float = 1.0  # of errors, for few, correlated or skewed samples; [time, function]
    doubts: list[Doubt] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    weight_checks: dict[str, np.ndarray] = field(default_factory=dict)  # columns, one row per parameter
    weights_agree: bool = True
    information: np.ndarray | None = None  # [replicate, time, parameter, parameter]
    curve: dict[str, np.ndarray] = field(default_factory=dict)
    covariance: np.ndarray | None = None  # [time, species, species], where it is known exactly
    weight_variance: np.ndarray | None = None  # [time, parameter], likewise
    run: dict[str, Any] = field(default_factory=dict)


def state_sums(
    study: Study,
    states: np.ndarray,
    times: np.ndarray | float,
    propensities: np.ndarray,
    exposure: np.ndarray,
) -> tuple[Sums, np.ndarray]:
    """Sums behind the checks, from states that stand for `exposure` of time each; and the scores' rates."""
    scores = study.scores
    rates = propensities[scores.channels] if scores.counted.all() else scores.rates(states, times)
    general = np.flatnonzero(~scores.counted)
    own = propensities[scores.channels[general]]
    spread = np.divide(rates[general] ** 2, own, out=np.zeros_like(own), where=own > 0)
    sums = {
        "flux": propensities @ exposure,
        "general_variance": (spread @ exposure) @ scores.mixing[general] ** 2,
        "alarms": study.alarms(states, times).sum(axis=1),
    }
    return sums, rates


def counted_firings(tally: Tally) -> np.ndarray:
    """[replicate, channel]; estimated from the propensities where an export has no ghost."""
    firings = tally["firings"]
    return np.where(np.isnan(firings), tally["flux"], firings)


def check_weights(study: Study, tally: Tally, estimates: Estimates, noise: tuple[float, float]) -> None:
    """The two checks that come free: a weight has mean zero, and its variance grows at a known rate.

    The tally has "drift" and "scatter", the sums of the increments and of their squares, [time, parameter].
    `noise` is the range of the factor by which the route for the integral multiplies the variance.
    """
    scores, firings = study.scores, counted_firings(tally)
    expected = tally["general_variance"] + firings[:, scores.channels] @ (
        scores.mixing**2 * scores.counted[:, None]
    )
    drift, scatter = Noisy.of(tally["drift"]), Noisy.of(tally["scatter"])
    growth = Noisy.of(ratio(tally["scatter"][:, -1], expected))
    fired = firings[0] @ study.uses
    with np.errstate(all="ignore"):
        rare = (fired < FEWEST_FIRINGS) | (scatter.stderr > MOST_VARIANCE_ERROR * scatter.value)
        silent = scatter.value <= 0
        biased = drift.differs_from_zero(1e-6, floor=1e-9 * np.sqrt(np.abs(scatter.value)))
        outside = growth.value - np.clip(growth.value, 0.9 * noise[0], 1.1 * noise[1])
        broken = (biased | Noisy(outside, growth.deviations).differs_from_zero(1e-6)) & ~(rare | silent)
        estimates.weight_checks = {
            "firings": fired,
            "mean_z": drift.value[-1] / drift.stderr[-1],
            "variance_ratio": growth.value,
            "variance_ratio_stderr": growth.stderr,
        }
    estimates.weights_agree = not broken.any()
    matter = study.weighted & (estimates.times > 0)[:, None, None]
    estimates.doubts += [
        Doubt(
            matter & silent[:, None], "the parameter's reactions never had a chance to fire", withheld=True
        ),
        Doubt(
            matter & ((rare | biased) & ~(silent | broken))[:, None],
            "the parameter's reactions fired too rarely",
        ),
        Doubt(
            matter & broken[:, None], "the weight fails its checks of mean and variance, so it may be biased"
        ),
    ]
    heed_alarms(study, tally.total("alarms") > 0, estimates)


def heed_alarms(study: Study, alarms: np.ndarray, estimates: Estimates) -> None:
    """`alarms` says which of the study's were raised in any state."""
    for (channel, p), raised in zip(study.waking, alarms, strict=False):
        if raised:
            rows = study.feeds[channel][:, None] & (np.arange(len(study.parameters)) == p)
            reason = (
                "reweighting cannot see its effect, because "
                f"{zero_rate(study.network.channels[channel].label)}"
            )
            estimates.doubts.append(Doubt(rows, reason, "unsupported", withheld=True, final=True))
    if cut := [
        index for index, raised in zip(study.cuttable, alarms[len(study.waking) :], strict=True) if raised
    ]:
        estimates.notes.append(
            f"The rate law of {listed(study.network.channels[i].label for i in cut)} turned negative and was "
            "cut off at zero, as COPASI does. If it should run backwards there, mark the reaction reversible."
        )


def check_functions(study: Study, variance: np.ndarray, estimates: Estimates) -> None:
    """`variance` is that of each function, [replicate, time, function]."""
    spread = Noisy.of(variance)
    varying = np.array(
        [bool(study.network.positions_in(f) & study.influence.changing) for f in study.functions]
    )
    matter = varying & (estimates.times > 0)[:, None]
    constant = matter & ~(spread.value > 0)
    rare = matter & ~constant & ~(spread.stderr <= MOST_VARIANCE_ERROR * spread.value)
    estimates.doubts += [
        Doubt(
            constant[..., None] & study.weighted,
            "the observable had the same value in every sample",
            withheld=True,
        ),
        Doubt(rare[..., None], "too few independent samples saw the observable change"),
    ]
    # What is rare is skewed: a run that saw it less often than usual also has too small an error.
    with np.errstate(all="ignore"):
        uncertainty = np.minimum(np.nan_to_num(spread.stderr / spread.value), MOST_VARIANCE_ERROR)
    estimates.inflation = estimates.inflation * (1 + 4 * uncertainty**2)
    if len(variance) - 1 < FEWEST_SLOTS:
        estimates.doubts.append(Doubt(np.array(True), "there are too few samples for an error bar"))


def unseen_bias(study: Study, tally: Tally, jumps: np.ndarray) -> np.ndarray:
    """What a control variate may be off by, [target, parameter], summed over the whole tally.

    A state that lives too briefly to be sampled can still carry much of the flux. The control variate sees
    nothing of it, and would be wrong with a small error. The ghosts do count those firings, and `jumps`,
    [channel, sample, target], says how much each changes the control variate in a sample of states.
    """
    gap = Noisy.of(counted_firings(tally) - tally["flux"])
    glimpsed = tally.total("flux") ** 2 <= FEWEST_FIRINGS * tally.total("flux_squared")
    unseen = np.flatnonzero(glimpsed | gap.differs_from_zero(1e-2))
    effects = gap.value[unseen, None, None] * jumps[unseen]
    # Missing from the residual as a whole, and from the direct term of each parameter.
    exponents = np.zeros(study.uses.shape)
    scores = study.scores
    np.add.at(
        exponents, scores.channels, np.where(scores.counted[:, None], scores.mixing, scores.mixing != 0)
    )
    own = np.zeros((jumps.shape[2], len(study.parameters)))
    for index in np.flatnonzero(exponents[unseen].any(axis=0)):
        used = np.flatnonzero(exponents[unseen, index])
        own[:, index] = np.mean(np.tensordot(exponents[unseen[used], index], effects[used], 1) ** 2, axis=0)
    return np.sqrt(np.mean(effects.sum(axis=0) ** 2, axis=0)[:, None] + own)
