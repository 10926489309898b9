"""A kit, and the journal and a unit's record of one short run from it.

journal-v2 is of a like run with two brokers, and journal-v3 is that journal upgraded.
"""

import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import msgspec
import pytest

from ambuswarm.agents.shell.state_store import StateStore
from ambuswarm.broker.archive import MemoryJournal
from ambuswarm.broker.history import with_requests
from ambuswarm.broker.journal import FORMAT, JOURNAL_FILE, Journal
from ambuswarm.broker.state import BrokerState
from ambuswarm.core.errors import InputError
from ambuswarm.core.vehicle import State
from ambuswarm.maps.store import save_map
from ambuswarm.records.run import CallRecord
from ambuswarm.scenario.kit import open_kit
from ambuswarm.viewer.board import call_state
from support.fleets import run
from support.live import broker_shell
from support.towns import line


@pytest.fixture
def stored(tmp_path):
    for name in ("kit", "journal", "record"):
        shutil.copytree(Path(__file__).parent / f"{name}-v1", tmp_path / name)
    return tmp_path


@pytest.mark.parametrize("version", range(1, FORMAT.version + 1))
async def test_a_broker_resumes_from_the_kit_and_the_journal(stored, version):
    shutil.copy(Path(__file__).parent / f"journal-v{version}" / JOURNAL_FILE, stored / "journal")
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


@pytest.mark.parametrize("version", range(1, FORMAT.version + 1))
def test_explain_reads_the_journal_and_leaves_it_as_it_was(tmp_path, version, capsys):
    journal = Path(__file__).parent / f"journal-v{version}" / JOURNAL_FILE
    shutil.copy(journal, tmp_path)
    assert run("explain", tmp_path, "first") == 0
    assert "U00 won" in capsys.readouterr().out
    assert (tmp_path / JOURNAL_FILE).read_bytes() == journal.read_bytes()


def rows(folder, query):
    with closing(sqlite3.connect(folder / JOURNAL_FILE)) as connection, connection:
        return [row[0] for row in connection.execute(query)]


def test_an_upgraded_journal_has_every_entry_and_gives_a_peer_the_same_calls(stored):
    folder = stored / "journal"
    (count,) = rows(folder, "SELECT count(*) FROM entries")
    texts = rows(folder, "SELECT json FROM calls ORDER BY number")
    calls = {
        r.call.id: with_requests(r)
        for r in (msgspec.json.decode(text, type=CallRecord) for text in texts)
    }
    with closing(Journal(folder, map_hash=None)) as journal:
        own, copied = BrokerState(journal), journal.since((0, 0), 1000)
    peer = BrokerState(MemoryJournal())
    for _, entry in copied:
        peer.apply(entry)
    assert (len(copied), rows(folder, "PRAGMA user_version")) == (count, [FORMAT.version])
    for state in (own, peer):
        assert (state.calls, state.received, state.served, state.finished) == (calls, 4, 2, 2)
    assert (own.units, own.lost) == (peer.units, peer.lost)


def test_an_upgrade_that_fails_leaves_the_journal_as_it_was(stored):
    folder = stored / "journal"
    rows(folder, "UPDATE calls SET json = '{' WHERE id = 'waiting'")
    queries = "PRAGMA user_version", "SELECT sql FROM sqlite_master", "SELECT json FROM entries"
    before = [rows(folder, query) for query in queries]
    with pytest.raises(InputError, match="is damaged"):
        Journal(folder, map_hash=None)
    assert [rows(folder, query) for query in queries] == before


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
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 3}))
    with pytest.raises(InputError, match="format 3"):
        open_kit(path)
