import pytest

from ambuswarm.core.kernel.balls import BallCache
from ambuswarm.core.routing import RoadRouter
from ambuswarm.core.trip import Trip
from support.towns import line


def test_a_diverted_vehicle_finishes_its_edge_first():
    graph = line(5)
    router = RoadRouter(graph, BallCache(2**20))
    trip = Trip.parked(0, 0).divert(router, 4, 0, delay_s=10).divert(router, 0, 100)
    assert trip.ahead(100) == (2, 30)
    assert trip.end_s == 250
    assert trip.locate(graph, 100) == pytest.approx((0, 0.003, 900))
    assert trip.locate(graph, 999) == (0, 0, 2400)
