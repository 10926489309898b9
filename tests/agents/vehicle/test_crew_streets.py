from dataclasses import replace

import numpy as np

from ambuswarm.agents.vehicle import crew_streets
from ambuswarm.agents.vehicle.crew_streets import Square, streets_in
from support.towns import line


def test_each_street_that_touches_the_square_comes_once():
    streets = streets_in(line(10), Square(0.0, 0.008, 250.0))  # vertices are 222 m apart
    assert [[lon for _, lon in points] for _, points in streets] == [
        [0.004, 0.006],
        [0.006, 0.008],
        [0.008, 0.01],
        [0.01, 0.012],
    ]


def test_of_too_many_streets_the_smallest_class_goes(monkeypatch):
    graph = line(10)
    is_main = np.minimum(graph.tail, graph.head) >= 6
    graph = replace(graph, road_class=np.where(is_main, 2, 6).astype(np.uint8))
    monkeypatch.setattr(crew_streets, "MOST_STREETS", 5)
    assert [kind for kind, _ in streets_in(graph, Square(0.0, 0.0, 9000.0))] == [2, 2, 2]


def test_a_square_off_the_map_is_empty():
    assert streets_in(line(3), Square(40.0, 40.0, 100.0)) == []
