import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy.optimize import linear_sum_assignment

from ambuswarm.core.auction import assign, choose
from ambuswarm.core.errors import InputError


def total(costs, units):
    served = [(patient, unit) for patient, unit in enumerate(units) if unit is not None]
    assert len({unit for _, unit in served}) == len(served) == min(costs.shape)
    return sum(costs[pair] for pair in served)


@given(
    st.sampled_from([(0, 2), (-50, 50), (0, 10**12)]).flatmap(
        lambda bounds: arrays(
            np.int64,
            array_shapes(min_dims=2, max_dims=2, max_side=9),
            elements=st.integers(*bounds),
        )
    )
)
def test_assign_matches_scipy(costs):
    assert total(costs, assign(costs)) == costs[linear_sum_assignment(costs)].sum()


@pytest.mark.parametrize("shape", [(40, 40), (60, 25), (25, 60)])
def test_assign_matches_scipy_where_chains_are_long(shape):
    random = np.random.default_rng(1)
    patients, units = (random.integers(1000, size=size) for size in shape)
    costs = (patients[:, None] - units) ** 2
    assert total(costs, assign(costs)) == costs[linear_sum_assignment(costs)].sum()


def test_no_patients_or_no_units():
    assert assign([]) == []
    assert assign([[], []]) == [None, None]


@pytest.mark.parametrize("costs", [[1, 2], [[1.5]], [[1], [1, 2]], [["a"]], [[float("nan")]], 3])
def test_anything_but_an_integer_matrix_is_refused(costs):
    with pytest.raises(InputError, match="matrix of integers"):
        assign(costs)


def test_a_bidder_bids_only_for_what_beats_its_fallback():
    options = [(10, "taken", False), (30, "free", True), (40, "far", False)]
    assert choose(options, budget=100, wait_cost=100, best_saving=0) == (
        70,
        "free",
        [("taken", 90)],
    )
    assert choose(options, budget=100, wait_cost=100, best_saving=90) == (0, None, [])


@pytest.mark.realdata
def test_published_optima(real_data):
    folder = real_data / "benchmarks" / "assign"
    rows = list(csv.reader((folder / "optima.csv").read_text().splitlines()))[1:]
    assert rows
    for name, optimum in ((row[0], row[-1]) for row in rows):
        size, *numbers = map(int, next(folder.glob(f"{name}*")).read_text().split())
        costs = np.array(numbers).reshape(size, size)
        assert total(costs, assign(costs)) == int(optimum)
