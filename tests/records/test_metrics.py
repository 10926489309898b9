import json

import pytest

from ambuswarm.core.rules import Rules, Service
from ambuswarm.core.track import TrackPoint
from ambuswarm.core.vehicle import State
from ambuswarm.records.metrics import summarise, summarise_calls
from ambuswarm.records.run import CallRecord, RunRecord
from support.towns import call_at, line, region_of

STREET = line(11)
REGION = region_of(STREET, rules=Rules(Service(deadline_s=(2000, 2000, 2000))))
DAY_S = 86_400


def entry(name, received_s, priority=1, **outcome):
    return CallRecord(call_at(STREET, name, 0, received_s, priority), **outcome)


def point(time_s, state, km=0, at=0, to=None, unit="A"):
    destination = at if to is None else to
    return TrackPoint(unit, time_s, 0, 0, state, at, 0, destination, km * 1000, None, None)


CALLS = [
    entry("a", 0, arrived_s=360, hospital="H", at_hospital_s=1500),
    entry("b", 100, arrived_s=820, hospital="H", at_hospital_s=2600, reassignments=3),
    entry("c", 200, 2, arrived_s=1100),
    entry("cancelled", 300, cancelled_s=310),
    entry("overdue", 400),
    entry("fresh", DAY_S - 60),
]


def test_figures_of_calls():
    assert summarise_calls(CALLS, REGION, DAY_S) == pytest.approx(
        {
            "calls": 6,
            "served": 3,
            "cancelled": 1,
            "cancelled_after_dispatch": 0,
            "unserved": 2,
            "mean_response_s": 660,
            "median_response_s": 720,
            "p90_response_s": 864,
            "max_response_s": 900,
            "within_target_share": 2 / 4,  # the overdue call counts, and the fresh one not yet
            "expected_survivors": 0.9 + 0.8 + 0.75,
            "transported": 2,
            "at_hospital_by_deadline": 1,
            "by_deadline_share": 1 / 2,
            "mean_time_to_hospital_s": 2000,
        }
    )


TRACKS = [
    point(0, State.IDLE),
    point(6 * 3600, State.RESPONDING),
    point(12 * 3600, State.IDLE, 60),
    point(12 * 3600, State.IDLE, 60, to=3),  # its first post after a call is no relocation
    point(14 * 3600, State.IDLE, 62, to=5),
    point(18 * 3600, State.OFF_DUTY, 70),
    point(DAY_S, State.OFF_DUTY, 70),
]


def test_figures_of_the_fleet():
    summary = summarise(RunRecord("test", ["A"], DAY_S, CALLS, TRACKS, messages=30), REGION)
    assert summary["km_per_unit_day"] == 70
    assert summary["utilisation"] == 6 / 18
    assert summary["relocations_per_unit_day"] == 1
    assert summary["reassignments_per_unit_day"] == 3
    assert summary["messages_per_call"] == 5
    assert [part["mean_response_s"] for part in summary["by_priority"].values()] == [540, 900, None]


def test_a_warm_up_leaves_out_earlier_calls_and_driving():
    summary = summarise(RunRecord("test", ["A"], DAY_S, CALLS, TRACKS), REGION, warm_up_s=9 * 3600)
    assert summary["calls"] == 1
    assert summary["km_per_unit_day"] == pytest.approx(40 / 15 * 24)
    assert summary["utilisation"] == 3 / 9


def test_lowest_preparedness_is_the_worst_zones_averaged_over_time():
    # For half the day the unit is 10 minutes from the far end; then it is busy.
    tracks = [point(0, State.IDLE), point(DAY_S / 2, State.ON_SCENE), point(DAY_S, State.ON_SCENE)]
    summary = summarise(RunRecord("test", ["A"], DAY_S, [], tracks), REGION)
    assert summary["lowest_preparedness"] == pytest.approx(0.1 / 2)


def test_a_run_stopped_before_anything_happened_is_valid_json():
    summary = summarise(RunRecord("test", ["A"], 0.0, [], []), REGION)
    assert json.loads(json.dumps(summary, allow_nan=False))["mean_response_s"] is None
