import gc
import sqlite3
import time
import tracemalloc
from contextlib import closing

import pytest

from ambuswarm.broker import intake as intake
from ambuswarm.broker.journal import Journal
from ambuswarm.broker.state import BrokerState
from ambuswarm.core.errors import InputError
from ambuswarm.core.track import TrackPoint
from ambuswarm.core.vehicle import State
from ambuswarm.wire.entries import Cancelled, Described, Received, Reported
from ambuswarm.wire.messages import CallDetails, PositionReport
from support.live import broker_shell, kit_on, until
from support.towns import call_at, line

GRAPH = line(10)
KIT = kit_on(GRAPH, [0])


def opened(folder, map_hash="map"):
    return closing(Journal(folder, map_hash=map_hash))


def test_a_journal_has_one_owner_and_one_map_and_is_private(tmp_path):
    with opened(tmp_path), pytest.raises(InputError, match="Another process is using"):
        opened(tmp_path)
    with pytest.raises(InputError, match="different map"):
        opened(tmp_path, "other")
    with opened(tmp_path) as journal:
        assert journal.new_incarnation() < journal.new_incarnation()
    assert (tmp_path / "journal.sqlite").stat().st_mode & 0o077 == 0


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("PRAGMA user_version = 4", "format 4, and this release reads up to 3"),
        ("PRAGMA application_id = 0", "is not a journal"),
        (
            "INSERT INTO entries (incarnation, key, time_s, json) VALUES (0, '', 0, '{')",
            "is damaged",
        ),
        ("DROP TABLE entries", "Cannot read the journal"),
    ],
)
def test_a_newer_foreign_or_damaged_journal_is_refused(tmp_path, change, cause):
    with opened(tmp_path):
        pass
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as other, other:
        other.execute(change)
    with pytest.raises(InputError, match=cause), opened(tmp_path) as journal:
        list(journal.entries())


def test_another_kind_of_file_is_left_as_it_is(tmp_path):
    (tmp_path / "journal.sqlite").write_text("my notes")
    with pytest.raises(InputError, match="not a database"):
        opened(tmp_path)
    assert (tmp_path / "journal.sqlite").read_text() == "my notes"


async def test_a_replay_goes_on_where_it_stopped_and_takes_each_call_once(tmp_path):
    early, late = call_at(GRAPH, "early", 1, 5), call_at(GRAPH, "late", 2, 6)
    async with broker_shell(KIT, tmp_path, speed=100, calls=[early]) as broker:
        await until(lambda: broker.clock.now_s() > 6 and not broker.calls_to_come)
        stopped_s = broker.clock.now_s()
    async with broker_shell(KIT, tmp_path, speed=100, calls=[early, late]) as broker:
        assert broker.clock.now_s() >= stopped_s
        await until(lambda: not broker.calls_to_come)
        assert [entry.call for entry in broker.journal.entries()] == [early, late]
    for other in ({"speed": 5, "calls": []}, {"speed": 100}):
        with pytest.raises(InputError, match="with --calls, at speed 100"):
            async with broker_shell(KIT, tmp_path, **other):
                pass


async def test_a_real_time_run_is_exported_from_its_own_start(tmp_path):
    async with broker_shell(KIT, tmp_path) as broker:
        broker.intake.submit(call_at(GRAPH, "c", 1, broker.journal.start_s() + 7))
        broker.commit()
        assert broker.clock.now_s() == pytest.approx(time.time(), abs=60)
        (record,) = broker.journal.run_record(["U00"]).calls
    assert record.call.received_s == pytest.approx(7)


async def test_memory_is_flat_and_old_calls_are_still_known(tmp_path, monkeypatch):
    monkeypatch.setattr(intake, "_FINISHED_CALLS_KEPT", 50)
    monkeypatch.setattr("ambuswarm.broker.shell.log.disabled", True)  # pytest would keep the lines

    def bytes_after(batches):
        for batch in batches:
            for number in range(25):
                broker.intake.submit(call_at(GRAPH, f"c{batch}-{number}", 1))
                broker.intake.cancel(f"c{batch}-{number}", 0.0)
            broker.commit()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    async with broker_shell(KIT, tmp_path) as broker:
        tracemalloc.start()
        try:
            warm, later = bytes_after(range(10)), bytes_after(range(10, 90))
        finally:
            tracemalloc.stop()
        assert later - warm < 20 * 2000  # a call that is kept takes several hundred bytes
        assert "c0-0" not in broker.intake.state.calls
        assert broker.call_record("c0-0").cancelled_s == 0


def test_calls_are_found_by_id_address_unit_and_time_after_a_restart(tmp_path):
    town, places = line(3), {"c1": "Av. Amunátegui 12", "c2": "100% Straße", "c3": ""}
    with opened(tmp_path) as journal:
        state = BrokerState(journal)
        for index, (name, address) in enumerate(places.items()):
            state.apply(Received(call_at(town, name, 1, 100 * index)))
            state.apply(Described(CallDetails(name, address, "secret"), (1, "broker"), 0))
        point = TrackPoint("Medic 7", 201, 0, 0, State.RESPONDING, 0, 0, 1, 0, "c3", None)
        state.apply(Reported("Medic 7", 1, 1, PositionReport(point)))
        state.apply(Cancelled("c1", 50))
        journal.append(state.take_batch(1))
    with opened(tmp_path) as journal:

        def found(*terms, **options):
            return [one.call.id for one in journal.find_calls(*terms, limit=9, **options)]

        assert found("12, AMUNATEGUI") == found("C1") == ["c1"]
        assert found("strasse") == found("%") == found("", 50, 150) == ["c2"]
        assert (found("medic 7"), found("secret"), found("' OR 1")) == (["c3"], [], [])
        assert (found(), found(before="c3")) == (["c3", "c2", "c1"], ["c2", "c1"])
