"""Records of sums, and the blocks that they are dealt out to."""

from dataclasses import dataclass

import numpy as np
import pytest

from ghostsens.diagnostics.jackknife import JACKKNIFE_BLOCKS, Noisy, Sums, Tally, added, ratio


@dataclass(frozen=True, eq=False, kw_only=True)
class Powers(Sums):
    values: np.ndarray  # [power]: the first and the second


@dataclass(frozen=True, eq=False, kw_only=True)
class Record(Sums):
    count: np.ndarray
    powers: Powers
    absent: Powers | None = None


def record_of(value):
    return Record(count=np.array(1), powers=Powers(values=np.array([value, value**2])))


def tally_of(records):
    tally = Tally()
    for record in records:
        tally.add(record)
    return tally


def test_sums_add_field_by_field():
    two, three = record_of(2), record_of(3)
    total = two + three
    assert (type(total), type(total.powers)) == (Record, Powers)
    assert total.count == 2
    assert total.powers.values.tolist() == [5, 13]
    assert total.absent is None
    assert added([two, three, two]).powers.values.tolist() == [7, 17]


def test_replicates_are_the_total_and_then_the_total_without_each_block():
    replicates = tally_of(map(record_of, [1, 2, 4])).replicates()
    assert replicates.count.tolist() == [3, 2, 2, 2]
    assert replicates.powers.values.tolist() == [[7, 21], [6, 20], [5, 17], [3, 5]]
    assert replicates.absent is None


@pytest.mark.parametrize("blocks", [1, JACKKNIFE_BLOCKS, JACKKNIFE_BLOCKS + 1, 3 * JACKKNIFE_BLOCKS + 5])
def test_sums_go_to_the_blocks_in_turn(blocks):
    tally = tally_of(map(record_of, range(blocks)))
    assert len(tally) == min(blocks, JACKKNIFE_BLOCKS)
    total, *without_each = tally.replicates().powers.values[:, 0]
    assert total == sum(range(blocks))
    assert (total - without_each).tolist() == [
        sum(range(block, blocks, JACKKNIFE_BLOCKS)) for block in range(len(tally))
    ]


def test_a_tally_shares_no_array_with_its_blocks_or_its_replicates():
    block = record_of(2.0)
    tally = tally_of([block] * 2 * JACKKNIFE_BLOCKS)
    assert block.powers.values.tolist() == [2, 4]
    tally.replicates().powers.values[:] = 0
    assert tally.replicates().powers.values[0, 0] == 4 * JACKKNIFE_BLOCKS


def test_the_replicates_of_a_mean_give_the_error_of_its_batch_means():
    values = np.random.default_rng(1).normal(size=(5, JACKKNIFE_BLOCKS))
    sums = tally_of(map(record_of, values.ravel())).replicates()
    mean = Noisy.of(ratio(sums.powers.values[:, 0], sums.count))
    assert mean.value == pytest.approx(values.mean())
    assert mean.stderr == pytest.approx(values.mean(axis=0).std(ddof=1) / np.sqrt(JACKKNIFE_BLOCKS))
