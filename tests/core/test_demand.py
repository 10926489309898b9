import numpy as np
import pytest
from scipy.spatial.distance import cdist

from ambuswarm.core.demand import condense
from support.towns import grid

TOWN = grid(30)


def test_few_vertices_are_kept_as_they_are():
    weights = np.zeros((2, TOWN.vertex_count))
    weights[0, [5, 700]], weights[1, 9] = (1, 3), 2
    points = condense(TOWN, weights, [4, 1], count=50)
    assert points.vertices == (5, 9, 700)
    assert points.shares == ((0.25, 0, 0.75), (0, 1, 0))


@pytest.mark.parametrize("seed", range(3))
def test_points_stand_for_the_demand_in_every_period(seed):
    random = np.random.default_rng(seed)
    places_m = TOWN.project_m(TOWN.lat, TOWN.lon)
    weights = np.exp(-cdist(places_m[random.choice(900, 2)], places_m) / 1500)
    points = condense(TOWN, weights, [1, 1], count=200)
    assert len(set(points.vertices)) == 200
    assert np.sum(points.shares, axis=1) == pytest.approx(1)
    nearest_m = cdist(places_m[random.choice(900, 4)], places_m).min(axis=0)
    exact_m = weights @ nearest_m / weights.sum(axis=1)
    assert points.shares @ nearest_m[list(points.vertices)] == pytest.approx(exact_m, rel=0.03)
