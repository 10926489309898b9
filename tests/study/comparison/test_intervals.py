import numpy as np
import pytest
from scipy import stats

from ambuswarm.study.comparison.intervals import (
    Estimate,
    change,
    difference,
    mean_of,
    pooled_difference,
)


def test_a_paired_interval_is_scipys():
    ours, theirs = [10, 14, 9, 20], [12, 15, 12, 24]
    expected = stats.ttest_rel(ours, theirs).confidence_interval(0.95)
    assert difference(ours, theirs) == pytest.approx((-2.5, *expected))
    assert difference(ours, theirs).sign == -1


def test_the_interval_of_a_change_holds_the_truth_19_times_in_20():
    random = np.random.default_rng(0)
    theirs = random.normal(300, 30, (2000, 10))
    ours = theirs - 60 + random.normal(0, 10, theirs.shape)
    estimates = [change(a.tolist(), b.tolist()) for a, b in zip(ours, theirs, strict=True)]
    held = np.mean([low <= -0.2 <= high for _, low, high in estimates])
    assert held == pytest.approx(0.95, abs=0.015)


def test_too_little_data_gives_no_interval():
    assert mean_of([4, None]) == Estimate(4)
    assert mean_of([None]) == Estimate()
    assert difference([1, None, 5], [None, 2, 3]) == Estimate(2)
    assert change([1, 2], [0, 0]) == Estimate()
    assert Estimate(4).sign == Estimate(1, -1, 3).sign == 0


def test_no_interval_of_a_change_is_over_all_of_the_response_shorter():
    estimate = change([200, 390], [400, 420])  # a symmetric one would reach -303%
    assert -1 < estimate.low < estimate.mean < 0 < estimate.high
    assert change([0, 0], [1, 2]) == (-1, -1, -1)


def test_a_district_with_calls_in_one_replication_has_no_interval():
    counts = np.array([0.0, 1, 0])
    assert pooled_difference(counts * 500, counts, counts * 200, counts) == Estimate(300)
