"""A run folder as the first release wrote it. Every later release must open it."""

from pathlib import Path

import pytest

from ambuswarm.core.vehicle import State
from ambuswarm.records.folder import read_run
from ambuswarm.records.metrics import summarise


def test_a_stored_run_opens_whole():
    stored = read_run(Path(__file__).with_name("run-v1"))
    record, region = stored.record, stored.region
    assert (record.policy, record.units) == ("swarm", ["U00", "U01"])
    assert [unit.station.vertex for unit in stored.fleet] == [1, 4]
    assert [(entry.call.id, entry.unit, entry.hospital) for entry in record.calls] == [
        ("first", "U00", "hospital 0"),
        ("second", "U01", None),
    ]
    assert {point.state for point in record.tracks} == set(State) - {State.OFF_DUTY}
    assert [(story.call, story.moves[0].unit, story.outcome) for story in record.stories] == [
        ("first", "U00", "assigned"),
        ("second", "U01", "assigned"),
    ]
    assert (region.graph.vertex_count, region.config.name) == (6, "Test town")
    for key in ("mean_response_s", "km_per_unit_day", "utilisation"):
        assert summarise(record, region)[key] == pytest.approx(stored.summary[key], rel=1e-4)
