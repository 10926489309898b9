import pytest

from ambuswarm.core.vehicle import State
from ambuswarm.viewer import frames as frame_builder
from ambuswarm.viewer.snapshot import Showing, Snapshot
from support.frames import point_at, read_frame
from support.towns import line, region_of

STREET = line(10)  # a minute from each vertex to the next


def frame_of(points, *, time_s=0.0, layer="cells", lost=None, responses_s=(), demand=None):
    snapshot = Snapshot(time_s, points, lost or {}, [], 0, 0, list(responses_s), [])
    region = region_of(STREET, demand=demand)
    return read_frame(frame_builder.FrameBuilder(region, Showing("", "id")).frame(snapshot, layer))


def test_cells_follow_a_unit_as_it_drives_and_ties_go_by_name():
    points = [point_at(STREET, "B", 0, to=4), point_at(STREET, "A", 8)]
    assert frame_of(points)["field"] == [2] * 4 + [1] * 6
    assert frame_of(points, time_s=180.0)["field"] == [2] * 6 + [1] * 4


def test_a_busy_unit_has_links_but_no_cell():
    busy = point_at(STREET, "B", 4, state=State.ON_SCENE, call="c")
    frame = frame_of([point_at(STREET, "A", 0), busy, point_at(STREET, "C", 9)])
    assert frame["field"] == [1] * 5 + [3] * 5
    assert (frame["borders"], frame["links"]) == ([[0, 2]], [[0, 1], [0, 2], [1, 2]])


def test_a_lost_unit_stops_where_it_was_lost_and_has_neither():
    points = [point_at(STREET, "A", 0), point_at(STREET, "B", 9, to=2)]
    frame = frame_of(points, time_s=600.0, lost={"B": 120.0})
    assert (frame["field"], frame["links"]) == ([1] * 10, [])
    assert frame["units"][1]["route"] == [[*STREET.position(7), 120]]


@pytest.mark.parametrize(("layer", "value"), [("cells", 0), ("time", 7), ("preparedness", 1)])
def test_with_no_unit_free_everywhere_is_uncovered(layer, value):
    frame = frame_of([point_at(STREET, "A", 0, state=State.OFF_DUTY)], layer=layer)
    assert frame["field"] == [value] * 10


def test_time_is_banded_by_minutes():
    frame = frame_of([point_at(STREET, "A", 0)], layer="time")
    assert frame["field"] == [1, 1, 1, 2, 2, 3, 3, 4, 4, 5]


def test_each_street_takes_the_preparedness_of_its_zone(monkeypatch):
    options = {"layer": "preparedness", "demand": {0: 1, 9: 1}}
    # Levels of 1 and 1/9: the unit is within a minute of one zone and nine from the other.
    assert frame_of([point_at(STREET, "A", 0)], **options)["field"] == [6] * 5 + [3] * 5
    monkeypatch.setattr(frame_builder, "MOST_PREPAREDNESS_VERTICES", 9)
    assert frame_of([point_at(STREET, "A", 0)], **options)["field"] is None


def test_each_response_is_held_to_its_own_target():
    figures = frame_of([], responses_s=[(1, 500.0), (2, 500.0), (1, 200.0), (3, 2000.0)])["figures"]
    assert (figures["mean_response_s"], figures["within_target_share"]) == (800, 0.5)
