import gzip
import json

import pytest

from ambuswarm.core.needs import request_id
from ambuswarm.core.notices import Notice
from ambuswarm.core.region import UnitSpec
from ambuswarm.core.rules import Rules, UnitType
from ambuswarm.core.vehicle import State
from ambuswarm.records.run import CallRecord
from ambuswarm.viewer import frames as frame_builder
from ambuswarm.viewer.snapshot import PageOptions, Snapshot
from support.frames import point_at, read_frame
from support.towns import call_at, line, place, region_of

STREET = line(10)  # a minute from each vertex to the next


def frame_of(
    points, *, time_s=0.0, layer="cells", lost=None, responses_s=(), demand=None, calls=()
):
    snapshot = Snapshot(time_s, points, lost or {}, list(calls), 0, 0, list(responses_s), [])
    region = region_of(STREET, demand=demand)
    return read_frame(
        frame_builder.FrameBuilder(region, PageOptions("", "id")).frame(snapshot, layer)
    )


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


def test_an_overdue_call_has_missed_its_target():
    calls = [
        CallRecord(call_at(STREET, name, 3, at_s, priority=1))
        for name, at_s in [("old", 0), ("new", 800)]
    ]
    frame = frame_of([], time_s=900.0, responses_s=[(1, 200.0)], calls=calls)
    assert frame["figures"]["within_target_share"] == 0.5


def test_a_request_shows_as_its_call():
    point = point_at(STREET, "A", 0, to=3, state=State.RESPONDING, call=request_id("c", 1))
    frame = frame_of([point], calls=[CallRecord(call_at(STREET, "c", 3, 0))])
    assert (frame["units"][0]["call"], frame["calls"][0]["units"]) == ("c", ["A"])


def test_a_unit_is_drawn_to_arrive_when_it_expects_and_stands_until_it_accepts():
    order = {"to": 4, "state": State.RESPONDING, "call": "c", "arrival_s": 480.0}
    points = [
        point_at(STREET, "A", 0, **order),
        point_at(STREET, "B", 0, **order, awaits_answer=True),
    ]
    going, asked = frame_of(points, time_s=240.0)["units"]
    assert (going["route"][0][:2], going["route"][-1][2]) == (list(STREET.position(2)), 480)
    assert (asked["route"][0][:2], asked["accepted"]) == (list(STREET.position(0)), False)


def test_only_units_that_meet_the_need_have_cells():
    rules = Rules(unit_types=(UnitType("BLS"), UnitType("engine", transports=False)))
    fleet = [UnitSpec("B", place(STREET, 9), type="engine")]
    builder = frame_builder.FrameBuilder(
        region_of(STREET, rules=rules), PageOptions("", "id"), fleet
    )
    snapshot = Snapshot(
        0.0, [point_at(STREET, "A", 0), point_at(STREET, "B", 9)], {}, [], 0, 0, [], []
    )
    fields = [
        read_frame(builder.frame(snapshot, "cells", need))["field"]
        for need in ("ambulance", "engine")
    ]
    assert fields == [[1] * 10, [2] * 10]


def test_a_closure_moves_the_cells_and_the_drives():
    closure = Notice("n", edges=((1, 2), (2, 1)))
    points = [point_at(STREET, "A", 0), point_at(STREET, "B", 9)]
    snapshot = Snapshot(0.0, points, {}, [], 0, 0, [], [], notices=[closure])
    builder = frame_builder.FrameBuilder(region_of(STREET), PageOptions("", "id"))
    assert read_frame(builder.frame(snapshot, "cells"))["field"] == [1] * 2 + [2] * 8
    drives_s = json.loads(gzip.decompress(builder.drives(snapshot, 3, 1)))
    assert drives_s == {"A": 60 + (600 + 5 * 60) + 60, "B": 360}
