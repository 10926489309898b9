import pytest

from ambuswarm.agents.vehicle.turns import turns_along
from ambuswarm.core.graph import RoadGraph

# Roads from the centre, vertex 0, to the north, north-east, east, south, west and north-west.
LATS, LONS = [0, 1, 1, 0, -1, 0, 1], [0, 0, 1, 1, 0, -1, -1]


def star(arms):
    return RoadGraph.from_edges(
        lat=[lat / 1000 for lat in LATS],
        lon=[lon / 1000 for lon in LONS],
        tail=[0] * len(arms) + arms,
        head=arms + [0] * len(arms),
        travel_ms=[1000] * 2 * len(arms),
        length_m=[100] * 2 * len(arms),
    )


@pytest.mark.parametrize(
    ("start", "end", "way"),
    [
        (4, 1, "straight"),
        (4, 2, "bear_right"),
        (4, 3, "right"),
        (4, 4, "back"),
        (4, 5, "left"),
        (4, 6, "bear_left"),
        (1, 3, "left"),
        (3, 4, "left"),
        (5, 4, "right"),
    ],
)
def test_a_turn_has_its_side_its_street_and_its_distance(start, end, way):
    graph = star([1, 2, 3, 4, 5, 6])
    (turn,) = turns_along(graph, [start, 0, end], lambda edge: f"to {graph.head[edge]}", 30)
    assert (turn.way, turn.street, turn.in_m) == (way, f"to {end}", 70)


def test_a_bend_with_no_choice_and_a_crossing_on_one_street_need_no_word():
    assert turns_along(star([3, 4]), [4, 0, 3], lambda _: "High St") == []
    assert turns_along(star([1, 3, 4, 5]), [4, 0, 1], lambda _: "High St") == []
