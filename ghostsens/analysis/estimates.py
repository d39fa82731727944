"""What every estimator returns, and the checks that they share."""

from dataclasses import dataclass, field
from functools import lru_cache
from itertools import compress
from typing import Any

import numpy as np

from ..errors import GhostsensError, listed
from ..model.parameters import zero_rate
from .alarms import Trouble
from .jackknife import Noisy, Sums, Tally, ratio
from .rare_events import CountEvents
from .study import Study
from .unseen import FEWEST_FIRINGS, Visits, counted_firings

# A variance known no better than this rests on too few independent happenings for an error bar to hold.
MOST_VARIANCE_ERROR = 0.2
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
    mean_gap: np.ndarray | None = None  # like means: the controlled less the plain ones, which should be 0
    mean_gap_bias: np.ndarray | float = 0.0  # [time, function]
    # What `controlled` and `slopes` may be off by beyond their noise, [time, function, parameter].
    bias: np.ndarray = field(default_factory=lambda: np.zeros(1))
    plain_bias: np.ndarray = field(default_factory=lambda: np.zeros(1))
    mean_bias: np.ndarray = field(default_factory=lambda: np.zeros(1))  # of `means`; [time, function, 1]
    visits: Visits | None = None  # to rare states, which the control variate's residual may hide in
    rare_path_weight: np.ndarray | float = 0.0  # [time, function, parameter]
    missed_covariance: np.ndarray | float = 0.0  # likewise; in standard errors of the mean
    central: bool = False  # the product behind a statistic is that of the deviations from the means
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


@lru_cache(maxsize=2)
def count_events(study: Study) -> CountEvents:
    return CountEvents(study)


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
        "event_firings": count_events(study).expected_firings(
            states, np.broadcast_to(times, len(exposure)), propensities, exposure
        ),
    }
    return sums, rates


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


def heed_alarms(study: Study, raised: np.ndarray, estimates: Estimates) -> None:
    """`raised` says which of the study's alarms were raised in any state."""
    cut = []
    for alarm in compress(study.watched, raised):
        label = study.network.channels[alarm.channel].label
        downstream = study.feeds[alarm.channel]
        if alarm.trouble is Trouble.CUT_OFF:
            cut.append(study.network.channels[alarm.channel].reaction)
        elif alarm.trouble is Trouble.NEW_FIRINGS and downstream.any():
            raise GhostsensError(
                f"Cannot reweight to these values: there '{label}' fires in states where it never does now, "
                "so no path at hand shows its effect. Run the model again with --set instead."
            )
        elif alarm.parameter is not None:
            rows = downstream[:, None] & (np.arange(len(study.parameters)) == alarm.parameter)
            reason = (
                f"reweighting cannot see its effect, because {zero_rate(label)}"
                if alarm.trouble is Trouble.ZERO_RATE
                else f"it is the exponent of a negative number in the rate of '{label}'"
            )
            estimates.doubts.append(Doubt(rows, reason, "unsupported", withheld=True, final=True))
    if cut:
        estimates.notes.append(
            f"WARNING: the rate law of {listed(cut)} turned negative and was cut off at zero, so the "
            f"deterministic limit is not that of the law as written. --two-way {cut[0]} lets it run backward."
        )


def check_functions(study: Study, variance: np.ndarray, estimates: Estimates) -> None:
    """`variance` is that of each function, [replicate, time, function]."""
    spread = Noisy.of(variance)
    matter = study.varying & (estimates.times > 0)[:, None]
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


def check_events(study: Study, tally: Tally, within_reach: np.ndarray | bool, estimates: Estimates) -> None:
    """`within_reach` says which of the events that wait for a count could have fired."""
    functions, reason = count_events(study).too_rare(tally.total("event_firings"), within_reach)
    estimates.doubts.append(Doubt(functions[:, None] & (estimates.times > 0)[:, None, None], reason))
