from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import block_array, eye_array, kron
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from ambuswarm.core.errors import InputError
from ambuswarm.study.planning import p_median
from ambuswarm.study.solvers.highs import Deadline
from ambuswarm.study.solvers.interchange import quick_median
from ambuswarm.study.solvers.lagrange import Reduction
from ambuswarm.study.solvers.median import solve_median

KINDS_OF_COST = {
    "many ties": lambda random, shape: random.integers(0, 4, shape),
    "whole": lambda random, shape: random.integers(0, 1000, shape),
    "negative": lambda random, shape: random.normal(size=shape),
    "tiny": lambda random, shape: random.random(shape) * 1e-9,
    "huge": lambda random, shape: random.integers(0, 10**12, shape),
    "some prohibitive": lambda random, shape: np.where(
        random.random(shape) < 0.4, 10**9, random.integers(0, 50, shape)
    ),
    "some forbidden": lambda random, shape: np.where(
        random.random(shape) < 0.4, np.inf, random.random(shape)
    ),
}


def cost_of(costs, sites):
    return np.asarray(costs)[list(sites)].min(axis=0).sum()


def least_by_enumeration(costs, p, fixed=()):
    choices = combinations(range(len(costs)), p)
    return min(cost_of(costs, sites) for sites in choices if set(fixed) <= set(sites))


def least_by_textbook_model(costs, p):
    sites, points = costs.shape
    rows = block_array(
        [
            [np.ones((1, sites)), None],
            [None, kron(np.ones((1, sites)), eye_array(points))],
            [kron(eye_array(sites), np.ones((points, 1))), -eye_array(costs.size)],
        ]
    )
    heights = [1, points, costs.size]
    return milp(
        np.concatenate([np.zeros(sites), costs.ravel()]),
        constraints=LinearConstraint(rows, *np.repeat([[p, 1, 0], [p, 1, 1]], heights, axis=1)),
        integrality=np.arange(sites + costs.size) < sites,
        bounds=Bounds(0, 1),
        options={"mip_rel_gap": 0},
    ).fun


@pytest.fixture(params=["reduced", "radii alone", "cuts alone"])
def any_route(request, monkeypatch):
    """The reduction settles most small cases, and would leave the solver's models untested."""
    if request.param != "reduced":
        monkeypatch.setattr(Reduction, "run", lambda self, deadline, probe: None)
        monkeypatch.setattr(
            "ambuswarm.study.solvers.median._POINTS_PER_SITE_FOR_CUTS",
            0 if request.param == "cuts alone" else np.inf,
        )
    monkeypatch.setattr(
        "ambuswarm.study.solvers.median.quick_median",
        lambda costs, p, start, fixed: list(dict.fromkeys([*fixed, *range(len(costs))]))[:p],
    )


@pytest.mark.usefixtures("any_route")
@pytest.mark.parametrize("kind", KINDS_OF_COST)
def test_the_optimum_is_found_from_a_poor_start(kind):
    random = np.random.default_rng(1)
    for _ in range(20):
        sites = int(random.integers(1, 10))
        costs = KINDS_OF_COST[kind](random, (sites, random.integers(1, 20))).astype(float)
        p = int(random.integers(1, sites + 1))
        fixed = random.permutation(sites)[: random.integers(0, min(p, 2) + 1)].tolist()
        solution = solve_median(costs, p, fixed=fixed)
        assert len(set(solution.sites)) == p
        assert set(fixed) <= set(solution.sites)
        least = least_by_enumeration(costs, p, fixed)
        assert cost_of(costs, solution.sites) == pytest.approx(least, rel=1e-12, abs=0)
        assert solution.gap == 0


@pytest.mark.parametrize("seed", range(4))
def test_it_agrees_with_the_textbook_model_where_the_relaxation_is_loose(seed):
    costs = np.random.default_rng(seed).integers(0, 100, (22, 30))
    assert cost_of(costs, p_median(costs, 4)) == pytest.approx(least_by_textbook_model(costs, 4))


@pytest.mark.parametrize("seed", range(5))
def test_many_points_under_a_tight_cap_match_enumeration(seed):
    random = np.random.default_rng(seed)
    times = cdist(random.random((14, 2)), random.random((300, 2)), "cityblock")
    reaches = sorted(times[list(sites)].min(axis=0).max() for sites in combinations(range(14), 4))
    costs = np.where(times <= reaches[40], times * random.exponential(size=300), np.inf)
    assert cost_of(costs, p_median(costs, 4)) == pytest.approx(least_by_enumeration(costs, 4))


def test_it_takes_lists_and_gives_plain_indices():
    sites = p_median([[0, 9, 9, 9], [5, 5, 5, 5], [9, 9, 0, 0]], 2)
    assert sites == [0, 2]
    assert all(type(site) is int for site in sites)


def test_with_no_demand_any_sites_will_do():
    assert len(set(p_median([[], [], []], 2))) == 2


@pytest.mark.parametrize(
    ("costs", "p", "message"),
    [
        ([[1, 2], [3, 4]], 0, "from 1 to"),
        ([[1, 2], [3, 4]], 3, "from 1 to"),
        ([[1, 2], [3, 4]], 1.5, "whole number"),
        ([[1, 2], [3]], 1, "matrix"),
        ([1, 2], 1, "matrix"),
        ([[1, np.nan]], 1, "matrix"),
        ([[0, np.inf], [np.inf, 0]], 1, "finite cost"),
    ],
)
def test_bad_input_is_refused(costs, p, message):
    with pytest.raises(InputError, match=message):
        p_median(costs, p)


def test_when_time_runs_out_the_gap_brackets_the_optimum():
    costs = np.random.default_rng(0).random((14, 40))
    solution = solve_median(costs, 4, deadline=Deadline.after(0))
    assert solution.bound <= least_by_enumeration(costs, 4) <= solution.value
    assert solution.value == cost_of(costs, solution.sites)
    assert solution.gap == pytest.approx(1 - solution.bound / solution.value)
    assert solution.gap > 0


@pytest.mark.parametrize("seed", range(10))
def test_no_swap_improves_the_heuristic(seed):
    costs = np.random.default_rng(seed).integers(0, 30, (20, 9000 if seed == 0 else 25))
    sites = set(quick_median(costs, 5, fixed=[3]))
    assert len(sites) == 5
    assert 3 in sites
    swaps = [sites - {old} | {new} for old in sites - {3} for new in range(20)]
    assert min(cost_of(costs, swap) for swap in swaps) == cost_of(costs, sites)


@pytest.mark.realdata
@pytest.mark.parametrize("name", [f"pmed{number}" for number in range(1, 21)])
def test_the_published_optima_of_the_or_library(real_data, name):
    folder = real_data / "benchmarks" / "pmed"
    optima = dict(np.loadtxt(folder / "pmedopt.txt", dtype=str, skiprows=1))
    (size, _, p), *edges = np.loadtxt(folder / f"{name}.txt", dtype=int)
    lengths = np.zeros((size, size))
    for one, other, length in edges:
        lengths[one - 1, other - 1] = lengths[other - 1, one - 1] = length
    costs = shortest_path(lengths)
    sites = p_median(costs, p)
    assert len(set(sites)) == p
    assert cost_of(costs, sites) == int(optima[name])
