from itertools import combinations, combinations_with_replacement

import numpy as np
import pytest

from ambuswarm.study.solvers.cover import expected_cover, fewest_sites, maximal_cover
from ambuswarm.study.solvers.highs import Deadline

SITES, POINTS = 8, 25


def random_case(seed):
    """Every point is in some site's reach. Odd seeds fix a site."""
    random = np.random.default_rng(seed)
    reaches = random.random((SITES, POINTS)) < 0.3
    reaches[random.integers(0, SITES, POINTS), np.arange(POINTS)] = True
    return reaches, random.random(POINTS), [seed % SITES] * (seed % 2)


def choices(size, fixed):
    return [list(c) for c in combinations(range(SITES), size) if set(fixed) <= set(c)]


@pytest.mark.parametrize("seed", range(12))
def test_set_cover_matches_enumeration(seed):
    reaches, _, fixed = random_case(seed)
    solution = fewest_sites(reaches, fixed=fixed)
    assert reaches[solution.sites].any(axis=0).all()
    assert set(fixed) <= set(solution.sites)
    assert solution.gap == 0
    smaller = choices(len(solution.sites) - 1, fixed)
    assert not any(reaches[sites].any(axis=0).all() for sites in smaller)


@pytest.mark.parametrize("seed", range(12))
def test_maximal_cover_matches_enumeration(seed):
    reaches, weights, fixed = random_case(seed)
    required = reaches[:, :1]
    solution = maximal_cover(reaches, weights, 3, required=required, fixed=fixed)
    allowed = [sites for sites in choices(3, fixed) if required[sites].any()]
    assert solution.sites in allowed
    best = max(weights @ reaches[sites].any(axis=0) for sites in allowed)
    assert weights @ reaches[solution.sites].any(axis=0) == pytest.approx(best)
    assert solution.value == pytest.approx(best)
    assert solution.gap == 0


@pytest.mark.parametrize("seed", range(8))
def test_expected_cover_matches_enumeration(seed):
    reaches, weights, fixed = random_case(seed)
    busy = [0.0, 0.3, 0.6, 0.8][seed // 2]

    def expected(homes):
        return weights @ (1 - busy ** reaches[list(homes)].sum(axis=0))

    start = choices(3, fixed)[0]
    solution, units = expected_cover(
        reaches, weights, units=5, busy_share=busy, start=start, fixed=fixed
    )
    fleets = combinations_with_replacement(range(SITES), 5)
    best = max(expected(homes) for homes in fleets if len({*homes, *fixed}) <= 3)
    assert sum(units) == 5
    assert len(solution.sites) <= 3
    assert set(fixed) <= set(solution.sites)
    assert expected(np.repeat(solution.sites, units)) == pytest.approx(best)
    assert solution.value == pytest.approx(best)


def test_with_no_time_each_model_still_gives_a_plan_and_a_true_bound():
    reaches, weights, _ = random_case(0)
    no_time = Deadline.after(0)
    hurried = fewest_sites(reaches, deadline=no_time)
    assert reaches[hurried.sites].any(axis=0).all()
    assert hurried.bound < fewest_sites(reaches).value <= hurried.value

    hurried = maximal_cover(reaches, weights, 2, deadline=no_time)
    assert hurried.value <= maximal_cover(reaches, weights, 2).value < hurried.bound

    options = {"units": 4, "busy_share": 0.4, "start": [0, 1]}
    hurried, units = expected_cover(reaches, weights, deadline=no_time, **options)
    assert sum(units) == 4
    assert (
        hurried.value < expected_cover(reaches, weights, **options).solution.value < hurried.bound
    )
