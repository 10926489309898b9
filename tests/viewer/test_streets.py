from dataclasses import replace

import numpy as np
import pytest

from ambuswarm.core.region import RoutingCache
from ambuswarm.core.track import track_point
from ambuswarm.core.vehicle import SimulatedVehicle
from ambuswarm.viewer.interpolation import Drive
from ambuswarm.viewer.streets import pack_streets
from support.towns import as_networkx, graph_of, grid, line, region_of


def unpack(packed):
    """Each street as its (lat, lon) points."""
    vertices, streets, bends = np.frombuffer(packed, "<u4", 3).tolist()
    points = np.frombuffer(packed, "<f4", 2 * (vertices + bends), 12).reshape(-1, 2)
    indices = np.frombuffer(packed, "<u4", 3 * streets + 1, 12 + points.nbytes)
    tails, heads, first_bend = np.split(indices, [streets, 2 * streets])
    assert len(packed) == 12 + points.nbytes + indices.nbytes + streets
    return [
        points[[tail, *range(vertices + first_bend[i], vertices + first_bend[i + 1]), head]]
        for i, (tail, head) in enumerate(zip(tails, heads, strict=True))
    ]


def bent_street():
    bends = np.array([[0.001, 0.001]] * 2, dtype=np.float32)
    return replace(line(2), first_bend=np.array([0, 1, 2], dtype=np.int32), bends=bends)


def test_each_street_is_packed_once():
    graph = grid(6)
    ends = [np.rint(street / 0.002) @ (1, 6) for street in unpack(pack_streets(graph))]
    assert sorted(map(sorted, ends)) == sorted(
        map(sorted, as_networkx(graph).to_undirected().edges)
    )


def test_opposite_streets_of_unlike_length_are_both_packed():
    assert len(unpack(pack_streets(graph_of([(0, 0), (1, 0)], [(0, 1, 10), (1, 0, 30)])))) == 2


def test_a_street_keeps_its_bends():
    (street,) = unpack(pack_streets(bent_street()))
    assert street == pytest.approx(np.array([(0, 0), (0.001, 0.001), (0, 0.002)]))


def test_a_street_across_the_date_line_stays_short():
    (street,) = unpack(pack_streets(replace(line(2), lon=np.array([179.999, -179.999]))))
    assert street[:, 1] == pytest.approx([179.999, 180.001], abs=1e-4)


def test_a_drive_follows_the_vehicle_from_one_report():
    graph = grid(8, seed=3)
    routing = RoutingCache(region_of(graph))
    vehicle = SimulatedVehicle.parked(routing, 0)
    vehicle.wait_at(63, 0.0)
    vehicle.wait_at(7, 95.0)  # between two junctions
    drive = Drive(routing.router_at(0), track_point("U", vehicle.status, graph, 95.0))
    for time_s in np.linspace(95, vehicle.status.trip.end_s + 50, 40):
        route = drive.onward(time_s)
        assert route[0, :2] == pytest.approx(vehicle.status.trip.locate(graph, time_s)[:2])
        assert route[-1, :2] == pytest.approx(graph.position(7))


def test_a_drive_goes_round_a_bend():
    graph = bent_street()
    routing = RoutingCache(region_of(graph))
    vehicle = SimulatedVehicle.parked(routing, 0)
    vehicle.wait_at(1, 0.0)
    route = Drive(routing.router_at(0), track_point("U", vehicle.status, graph, 0.0)).onward(15.0)
    expected = [(0.0005, 0.0005, 15), (0.001, 0.001, 30), (0, 0.002, 60)]
    assert route == pytest.approx(np.array(expected))
