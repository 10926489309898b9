"""A kit, and the journal and a unit's record of one short run from it."""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from ambuswarm.agents.shell.state_store import StateStore
from ambuswarm.broker.http.views import call_state
from ambuswarm.core.errors import InputError
from ambuswarm.core.vehicle import State
from ambuswarm.maps.store import save_map
from ambuswarm.scenario.kit import open_kit
from support.live import broker_shell
from support.towns import line


@pytest.fixture
def stored(tmp_path):
    for name in ("kit", "journal", "record"):
        shutil.copytree(Path(__file__).parent / f"{name}-v1", tmp_path / name)
    return tmp_path


async def test_a_broker_resumes_from_the_kit_and_the_journal(stored):
    kit = open_kit(stored / "kit")
    assert [(spec.id, spec.station.vertex) for spec in kit.units] == [("U00", 0), ("U01", 9)]
    assert ([call.id for call in kit.calls], kit.care_of("any").on_scene_s) == (["first"], 60)
    async with broker_shell(kit, stored / "journal", speed=50, calls=kit.calls) as broker:
        journal, state = broker.journal, broker.intake.state
        kinds = {type(entry).__name__ for entry in journal.entries()}
        assert kinds == {"Received", "Cancelled", "Reported", "ContactChange"}
        assert {name: call_state(record) for name, record in state.calls.items()} == {
            "first": "cleared",
            "on board": "reached",
            "cancelled": "cancelled",
            "waiting": "waiting",
        }
        assert state.calls["waiting"].call.priority == 2
        assert journal.calls(limit=10)[::-1] == list(state.calls.values())
        assert journal.stories("first")[0].moves[0].unit == "U00"


def test_a_units_record_has_its_patient_its_calls_and_its_unsent_reports(stored):
    map_hash = open_kit(stored / "kit").region.graph.content_hash
    with closing(StateStore(stored / "record", unit="U00", map_hash=map_hash)) as record:
        durable = record.durable
        assert (durable.status.state, durable.status.call.id) == (State.HANDOVER, "on board")
        assert [call.id for call in durable.calls] == ["waiting"]
        assert durable.unsent[-1][0] == durable.report_count
        assert (record.clock.speed, record.counters["frames_sent"] > 0) == (50, True)
        assert record.new_incarnation() > durable.incarnation


def test_a_newer_record_is_refused(stored):
    with closing(sqlite3.connect(stored / "record" / "unit.sqlite")) as other:
        other.execute("PRAGMA user_version = 2")
    with pytest.raises(InputError, match="format 2"):
        StateStore(stored / "record", unit="U00", map_hash="any")


def test_a_kit_with_another_map_or_of_a_newer_format_is_refused(stored):
    save_map(line(3), stored / "kit" / "map.ambumap")
    with pytest.raises(InputError, match="different map"):
        open_kit(stored / "kit")
    path = stored / "kit" / "kit.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 2}))
    with pytest.raises(InputError, match="format 2"):
        open_kit(path)
