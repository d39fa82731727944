"""Each term of an error has a name, and is merged as its kind is."""

import numpy as np
import pandas as pd
import pytest
from sbml_builder import LEAK, birth_death
from support import analyse, assert_agrees

import ghostsens as gs
from ghostsens.diagnostics.jackknife import Noisy
from ghostsens.diagnostics.ledger import Term
from ghostsens.diagnostics.pooling import error_columns, pooled
from ghostsens.estimators.coupled.sampler import PairSampler


def job(term, size):
    estimate = Noisy(np.ones(1), np.zeros((2, 1))).allowing_for({term: size})
    return pd.DataFrame({"parameter": ["k"], "sensitivity": estimate.value, **error_columns(estimate)})


@pytest.mark.parametrize(
    ("term", "sizes", "merged"),
    [
        (Term.OUTLIERS, [1, 1, 1, 1], 1 / 4),
        (Term.RARE_STATES, [1, 1, 1, 1], 1 / 2),
        (Term.UNSEEN_STATES, [1, -1, 1, -1], 1),
        (Term.STEP, [1, 1, 1, 1], 1),
        (Term.STEP, [2, -1, 2, -1], 1 / 2),
    ],
)
def test_four_jobs_merge_each_kind_in_its_own_way(term, sizes, merged):
    table = pooled([job(term, size) for size in sizes], np.ones(4))
    assert table.loc[0, ["stderr", "allowance", term.value]].tolist() == pytest.approx([merged] * 3)


@pytest.mark.parametrize("seed", range(5))
def test_merging_in_stages_is_merging_at_once(seed):
    random = np.random.default_rng(seed)
    work = random.uniform(1, 5, 4)
    jobs = [job(random.choice(list(Term)), random.normal()) for _ in work]
    halves = [pooled(jobs[:2], work[:2]), pooled(jobs[2:], work[2:])]
    in_stages = pooled(halves, work.reshape(2, 2).sum(axis=1))
    assert in_stages.stderr[0] == pytest.approx(pooled(jobs, work).stderr[0])


def test_a_ratio_carries_the_terms_of_both_its_parts():
    top = Noisy(np.array([6.0]), np.zeros((1, 1))).allowing_for({Term.STEP: 0.6})
    bottom = Noisy(np.array([2.0]), np.zeros((1, 1))).allowing_for({Term.OUTLIERS: 0.1})
    ledger = (top / bottom).ledger
    assert (ledger[Term.STEP], abs(ledger[Term.OUTLIERS])) == pytest.approx((0.3, 0.15))


def test_the_terms_of_every_table_add_up_to_its_allowance():
    extras = {"distribution": "X", "gain": ("X^2", "X"), "times": 1, "engine": "native"}
    reweighted = analyse(birth_death(), runs=300, hessian=True, **extras).tables
    paired = analyse(birth_death(), runs=3000, estimator="pairs", **extras).tables
    names = ("allowance", "distribution_allowance", "gain_allowance")
    named = set()
    for table in [
        reweighted["hessian_allowance"],
        *(each[name] for each in (reweighted, paired) for name in names),
    ]:
        table = table.dropna(subset="stderr")
        terms = table[[term.value for term in Term if term.value in table]]
        assert np.linalg.norm(terms, axis=1) == pytest.approx(table.stderr)
        named |= set(terms)
    assert len(named) > 2


def test_a_term_for_missed_samples_counts_only_beyond_the_noise():
    noisy = Noisy.between(np.zeros(3), np.ones(3))
    missed = noisy.allowing_for({Term.OUTLIERS: np.array([0.5, 1, 3])})
    assert missed.net_of_the_noise().stderr == pytest.approx([1, 1, 3])
    biased = noisy.allowing_for({Term.STEP: 1.0})
    assert biased.net_of_the_noise().stderr == pytest.approx(np.full(3, np.sqrt(2)))


def test_many_small_jobs_of_pairs_are_as_good_as_one_large(monkeypatch):
    model = gs.load(LEAK)
    asked = {"times": 2, "parameters": ["k", "g", "c"]}
    # Only the large job could afford to fit this control.
    monkeypatch.setattr(PairSampler, "_add_the_martingale", lambda *_: None)
    options = asked | {"engine": "native", "estimator": "pairs"}
    merged = gs.merge([analyse(model, runs=600, seed=seed, **options) for seed in range(16)]).table
    assert_agrees(merged, analyse(model, engine="fsp", **asked).table, within=0.08)
    assert (merged.stderr < 1.5 * analyse(model, runs=16 * 600, seed=16, **options).table.stderr).all()
