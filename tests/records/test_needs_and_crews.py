"""Figures and tables of a real service, from simulated swarms whose outcome is known."""

import csv

import pytest

from ambuswarm.core.rules import Crews, Positioning, Rules, UnitType
from ambuswarm.core.track import TrackPoint
from ambuswarm.core.vehicle import State
from ambuswarm.launch.commands.summary import print_summary
from ambuswarm.records.folder import read_run, write_run
from ambuswarm.records.metrics import summarise
from ambuswarm.records.run import RunRecord
from support.swarms import swarm_on
from support.towns import call_at, fleet_at, line, region_of

ROAD = line(21)
PARKED = Positioning(enabled=False)
TYPES = (
    UnitType("ALS", also_serves=("BLS",)),
    UnitType("BLS", stands_in_for=("ALS",)),
    UnitType("engine", transports=False, repositions=False),
)
RULES = Rules(unit_types=TYPES, positioning=PARKED)
REGION = region_of(ROAD, rules=RULES)
HOUR_S = 3600


@pytest.fixture(scope="module")
def record():
    swarm = swarm_on(ROAD, [0, 11, 13], types=["ALS", "BLS", "engine"], rules=RULES)
    swarm.submit(call_at(ROAD, "fire", 10, swarm.network.now_s, needs=["ALS", "engine"]))
    swarm.run_for(3000)
    swarm.submit(
        call_at(ROAD, "hoax", 20, swarm.network.now_s, needs=["BLS"], cancelled_after_s=60)
    )
    swarm.run_for(1000)
    return swarm.record()


def test_response_is_given_by_need_and_a_stand_in_does_not_meet_one(record, capsys):
    summary = summarise(record, REGION)
    als, bls, engine = (summary["by_need"][need] for need in ("ALS", "BLS", "engine"))
    assert summary["mean_response_s"] == pytest.approx(60, abs=3)
    assert (als["mean_response_s"], als["stand_ins"]) == (pytest.approx(600, abs=3), 1)
    assert (als["within_target_share"], engine["within_target_share"]) == (0, 1)
    assert engine["mean_response_s"] == pytest.approx(180, abs=3)
    assert (bls["requests"], bls["served"], bls["cancelled"]) == (1, 0, 1)
    assert summary["cancelled_after_dispatch"] == 1
    print_summary(summary, "Town")
    rows = [row.split() for row in capsys.readouterr().out.splitlines()]
    assert ["engine", "1", "1", "180", "180", "100.0%"] in rows


def test_each_order_has_a_row_and_no_table_shows_a_requests_id(record, tmp_path):
    write_run(tmp_path, record, REGION)
    with (tmp_path / "responses.csv").open(newline="") as file:
        rows = [
            (r["call"], r["unit"], r["need"], bool(r["arrived_s"])) for r in csv.DictReader(file)
        ]
    assert sorted(rows) == [
        ("fire", "U00", "ALS", True),
        ("fire", "U01", "ALS", True),
        ("fire", "U02", "engine", True),
        ("hoax", "U01", "BLS", False),
    ]
    assert not any("\x1f" in path.read_text() for path in tmp_path.glob("*.csv"))
    stored = read_run(tmp_path).record
    assert [point.call for point in stored.tracks] == [point.call for point in record.tracks]
    for need, figures in summarise(record, REGION)["by_need"].items():
        assert summarise(stored, REGION)["by_need"][need] == pytest.approx(figures, abs=0.01)


def test_overtime_breaks_and_relocations_are_counted_by_shift():
    def point(hour, state, to=0, on_break=False):
        return TrackPoint("U00", hour * HOUR_S, 0, 0, state, 0, 0, to, 0, None, None, on_break)

    tracks = [
        point(0, State.OFF_DUTY),
        point(8, State.IDLE),
        point(9, State.IDLE, to=3),
        point(12, State.IDLE, to=3, on_break=True),
        point(12.5, State.IDLE, to=5),
        point(15, State.ON_SCENE),
        point(16.75, State.OFF_DUTY),
        point(32, State.IDLE),
        point(36, State.IDLE, on_break=True),  # two parts do not make a break
        point(36.3, State.RESPONDING),
        point(39.7, State.IDLE, on_break=True),
        point(40, State.OFF_DUTY),
        point(56, State.IDLE),
        point(57, State.IDLE, to=9),  # in a shift that the run does not see out
        point(60, State.IDLE, to=9),
    ]
    region = region_of(ROAD, rules=Rules(crews=Crews(break_s=1800)))
    run = RunRecord("test", ["U00"], 60 * HOUR_S, [], tracks)
    summary = summarise(run, region, fleet=fleet_at(ROAD, [0], shifts=((8 * HOUR_S, 16 * HOUR_S),)))
    assert (summary["shifts"], summary["relocations_per_shift"]) == (2, 1)
    assert (summary["missed_breaks"], summary["missed_break_share"]) == (1, 0.5)
    assert summary["overtime_s"] == pytest.approx(2700, abs=0.01)
    assert summarise(run, region, fleet=fleet_at(ROAD, [0]))["overtime_s"] is None


@pytest.mark.parametrize(("job_s", "missed", "overtime_s"), [(100, 0, 0), (4000, 1, 560)])
def test_a_swarms_own_breaks_and_overtime_are_recognised(job_s, missed, overtime_s):
    rules, shifts = Rules(positioning=PARKED, crews=Crews(600, 1000)), ((100, 3700),)
    swarm = swarm_on(ROAD, [0], rules=rules, shifts=shifts, settle_s=200)
    swarm.submit(call_at(ROAD, "c", 1, swarm.network.now_s, on_scene_s=job_s))
    swarm.run_for(5000)
    fleet = fleet_at(ROAD, [0], shifts=shifts)
    summary = summarise(swarm.record(), region_of(ROAD, rules=rules), fleet=fleet)
    assert summary["missed_breaks"] == missed
    assert summary["overtime_s"] == pytest.approx(overtime_s, abs=3)
