import os
import signal
from contextlib import closing

import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.launch.local import child, supervisor
from ambuswarm.launch.local.child import Child
from ambuswarm.launch.local.fork_server import ForkServer
from ambuswarm.launch.local.supervisor import LocalSwarm
from ambuswarm.runtime.lifetime import Lifetime
from ambuswarm.study.cities import open_city
from support.live import until
from support.processes import is_alive, town_scenario


@pytest.fixture(autouse=True)
def _restart_at_once(monkeypatch):
    monkeypatch.setattr(child, "RESTART_AFTER_S", 0)


async def test_a_process_that_keeps_failing_ends_the_run_with_its_own_words(tmp_path):
    arguments, nothing = ["agent", "--bind=no such address"], lambda _: None
    with closing(ForkServer(cold=False)) as fork_server:
        failing = Child(
            "U1", arguments, tmp_path / "log", fork_server, on_change=nothing, on_message=nothing
        )
        with pytest.raises(InputError, match=r"(?s)U1 keeps failing.*is not an address"):
            await failing.keep_alive()
    assert failing.starts == 5


async def test_a_process_that_hangs_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(supervisor, "_HUNG_AFTER_S", 2)
    monkeypatch.setenv("AMBUSWARM_KEYS", "meant for another fleet")
    city, notes = open_city(town_scenario(tmp_path / "town", units=1)), []
    swarm = LocalSwarm(
        city, (), speed=1, scratch=tmp_path, out=tmp_path, http_port=0, on_note=notes.append
    )
    async with swarm.running(Lifetime()):
        await until(lambda: swarm.progress.has_started)
        hung = swarm.pids["U1"]
        os.kill(hung, signal.SIGSTOP)
        await until(lambda: swarm.pids.get("U1", hung) != hung)
        assert not is_alive(hung)
    assert "U1 has been silent for 2 s." in notes
