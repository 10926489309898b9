"""A journal over the years: starting from it, retention, and backups."""

import asyncio
import sqlite3
import time
from contextlib import AsyncExitStack, asynccontextmanager, closing

import pytest
from msgspec import structs

from ambuswarm.broker.journal import JOURNAL_FILE, Journal
from ambuswarm.broker.state import BrokerState
from ambuswarm.core.errors import InputError
from ambuswarm.core.track import TrackPoint
from ambuswarm.core.vehicle import State
from ambuswarm.runtime.addresses import Endpoint
from ambuswarm.wire.clock import real_time
from ambuswarm.wire.entries import Received, Reported
from ambuswarm.wire.messages import PositionReport
from support.fleets import run
from support.live import broker_shell, kit_on, until, vacant_address
from support.towns import call_at, line

GRAPH = line(10)
KIT = kit_on(GRAPH, [0])
DAY_S = 86_400


def job(name, time_s):
    """The entries of a call that U00 serves and clears."""
    yield Received(call_at(GRAPH, name, 1, time_s))
    steps = (State.RESPONDING, name), (State.ON_SCENE, name), (State.IDLE, None)
    for after_s, (state, call) in enumerate(steps, 1):
        point = TrackPoint("U00", time_s + after_s, 0.0, 0.0, state, 1, 0.0, 1, 0.0, call, None)
        yield Reported("U00", 1, int(time_s) + after_s, PositionReport(point))


def write(folder, *groups):
    with closing(Journal(folder, map_hash=GRAPH.content_hash)) as journal:
        if journal.clock() is None:
            journal.begin(real_time())
        state = BrokerState(journal)
        for group in groups:
            for entry in group:
                state.apply(entry)
        journal.append(state.take_batch(journal.new_incarnation()))


def ids(broker):
    return {record.call.id for record in broker.journal.calls(limit=1000)}


@asynccontextmanager
async def pair(folder, addresses):
    async with AsyncExitStack() as stack:
        brokers = []
        for name in addresses:
            peers = {peer: at for peer, at in addresses.items() if peer != name}
            options = {"bind": Endpoint.parse(addresses[name]), "peers": peers}
            shell = broker_shell(KIT, folder / name, name=name, **options)
            brokers.append(await stack.enter_async_context(shell))
        yield brokers


@pytest.fixture
def addresses():
    with vacant_address() as first, vacant_address() as second:
        yield {"broker": first, "broker-2": second}


async def test_starting_takes_the_same_work_however_long_the_history(tmp_path, monkeypatch):
    monkeypatch.setattr("ambuswarm.broker.intake._FINISHED_CALLS_KEPT", 10)
    connect, steps = sqlite3.connect, []

    def counting(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.set_progress_handler(lambda: steps.append(1), 1)
        return connection

    async def steps_to_start(calls):
        folder = tmp_path / str(calls)
        write(folder, *(job(f"c{number}", 10.0 * number) for number in range(calls)))
        steps.clear()
        with monkeypatch.context() as patch:
            patch.setattr(sqlite3, "connect", counting)
            async with broker_shell(KIT, folder) as broker:
                assert broker.intake.state.served == calls
                return len(steps)

    assert 0 < await steps_to_start(400) <= await steps_to_start(20)


async def test_retention_erases_old_finished_calls_and_no_others(tmp_path):
    now_s = time.time()
    old = [job(f"forgotten {number}", now_s - 40 * DAY_S + 10 * number) for number in range(50)]
    on_board = list(job("on board", now_s - 35 * DAY_S))[:-1]
    on_board = [structs.replace(e, unit="U01") if e is not on_board[0] else e for e in on_board]
    waiting = [Received(call_at(GRAPH, "waiting", 2, now_s - 50 * DAY_S))]
    recent = list(job("recent", now_s - 29 * DAY_S))
    write(tmp_path, waiting, *old, on_board, recent)
    async with broker_shell(KIT, tmp_path) as broker:
        await asyncio.sleep(0.05)
        assert len(ids(broker)) == 53
    async with broker_shell(KIT, tmp_path, keep_days=30) as broker:
        await until(lambda: len(ids(broker)) == 3)
        assert list(broker.journal.entries()) == waiting + on_board + recent
        assert set(broker.intake.state.calls) == {"waiting", "on board", "recent"}
        assert broker.intake.state.received == 53
    assert not any(b"forgotten" in path.read_bytes() for path in tmp_path.iterdir())


async def test_a_peer_does_not_bring_deleted_calls_back(tmp_path, addresses):
    old = list(job("old", time.time() - 40 * DAY_S))
    write(tmp_path / "broker", old)
    async with broker_shell(KIT, tmp_path / "broker", keep_days=30) as broker:
        await until(lambda: not ids(broker))
    write(tmp_path / "broker-2", old, job("new", time.time() - 60))
    async with pair(tmp_path, addresses) as (first, _):
        await until(lambda: first.call_record("new"))
        assert (ids(first), first.intake.state.unreached) == ({"new"}, {})


async def test_a_broker_that_was_away_for_longer_than_its_peers_remember_is_refused(tmp_path):
    with closing(Journal(tmp_path, map_hash=GRAPH.content_hash)) as journal:
        journal.begin(structs.replace(real_time(), scenario_s=time.time() - 31 * DAY_S))
    with vacant_address() as peer, pytest.raises(InputError, match=r"last used 31\.0 days ago"):
        async with broker_shell(KIT, tmp_path, keep_days=30, peers={"broker-2": peer}):
            pass


async def test_a_backup_of_a_running_broker_is_restored_whole(tmp_path, capsys):
    state, copy, restored = tmp_path / "state", tmp_path / "copy.sqlite", tmp_path / "new" / "state"
    write(state, job("done", time.time() - 60))
    async with broker_shell(KIT, state) as broker:
        broker.intake.submit(call_at(GRAPH, "waiting", 2, time.time()))
        broker.commit()
        assert run("journal", "backup", state, "--out", copy) == 0
        entries, calls = list(broker.journal.entries()), broker.intake.state.calls
    assert run("journal", "restore", copy, "--state", restored) == 0
    assert "1 of them had not been reached" in capsys.readouterr().out
    assert [path.stat().st_mode & 0o077 for path in (copy, restored / JOURNAL_FILE)] == [0, 0]
    async with broker_shell(KIT, restored) as broker:
        assert (list(broker.journal.entries()), broker.intake.state.calls) == (entries, calls)
        assert list(broker.intake.state.unreached) == ["waiting"]


async def test_a_restored_broker_and_its_peer_each_get_what_the_other_has(tmp_path, addresses):
    write(tmp_path / "lost", job("backed up", time.time() - 600))
    assert run("journal", "backup", tmp_path / "lost", "--out", tmp_path / "copy") == 0
    write(tmp_path / "broker", job("since", time.time() - 60))
    async with pair(tmp_path, addresses) as (_, second):  # its cursor is now past the backup
        await until(lambda: second.call_record("since"))
    (tmp_path / "broker").rename(tmp_path / "set aside")
    assert run("journal", "restore", tmp_path / "copy", "--state", tmp_path / "broker") == 0
    async with pair(tmp_path, addresses) as brokers:
        await until(lambda: all(broker.intake.state.finished == 2 for broker in brokers))
        assert set(brokers[0].journal.entries()) == set(brokers[1].journal.entries())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("backup empty --out copy", "There is no"),
        ("backup state --out state/journal.sqlite", "the journal itself"),
        ("backup state --out state/journal.sqlite-wal", "the journal itself"),
        ("backup state --out empty", "empty"),
        ("backup cut --out notes", "malformed"),
        ("restore absent --state empty", "There is no file"),
        ("restore notes --state empty", "not a database"),
        ("restore cut --state empty", "malformed"),
        ("restore nothing --state empty", "is not a journal"),
        ("restore state/journal.sqlite --state state", "exists already"),
        ("restore state/journal.sqlite --state notes", "notes"),
    ],
)
def test_a_mistake_is_named_and_changes_no_file(tmp_path, monkeypatch, capsys, arguments, message):
    def files():
        found = (path for path in tmp_path.rglob("*") if not path.name.endswith(("-wal", "-shm")))
        return {path: path.read_bytes() for path in found if path.is_file()}

    monkeypatch.chdir(tmp_path)
    write(tmp_path / "state", job("call", 0.0))
    (tmp_path / "empty").mkdir()
    (tmp_path / "notes").write_text("my notes")
    (tmp_path / "nothing").touch()
    (tmp_path / "cut").write_bytes((tmp_path / "state" / JOURNAL_FILE).read_bytes()[:10_000])
    before = files()
    assert run("journal", *arguments.split()) == 2
    assert message in capsys.readouterr().err
    assert files() == before
