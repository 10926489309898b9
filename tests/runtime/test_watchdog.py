"""Real processes, set up as `deploy` sets them up, whose event loop is made to hang."""

import os
import signal
import socket
import subprocess
from contextlib import contextmanager

import pytest

from ambuswarm.launch.deploy.containers import _compose
from ambuswarm.launch.deploy.hosts import Host
from ambuswarm.runtime.addresses import Endpoint
from support.live import vacant_address
from support.machines import PATH
from support.processes import DEADLINE_S, running, town_scenario

# It hangs on the main thread with the GIL free, so a sign of life from any thread would go on.
HANG_ON_SIGNAL = "import signal, time; signal.signal(signal.SIGUSR1, lambda *_: time.sleep(1000))"


@contextmanager
def hangable(tmp_path, command, **environment):
    (tmp_path / "sitecustomize.py").write_text(HANG_ON_SIGNAL)
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    with vacant_address() as nobody:
        flags = {"agent": ["--unit", "U1", "--broker", nobody], "broker": ["--http", 0]}[command]
        arguments = command, town_scenario(tmp_path), "--bind", 0, *flags
        with running(tmp_path / "log", *arguments, PYTHONPATH=path, **environment) as started:
            try:
                started.wait_for("Listening at")
                yield started
            finally:
                started.process.kill()


def probe(address):
    broker = Host("broker", Endpoint("pi", 1), is_broker=True)
    test = _compose([broker], "image")["services"]["broker"]["healthcheck"]["test"]
    environment = {"PATH": PATH, "AMBUSWARM_HEALTH": address}
    return subprocess.run(test[1:], env=environment, capture_output=True, check=False).returncode


@pytest.mark.parametrize("command", ["agent", "broker"])
def test_systemd_and_a_probe_both_see_a_hung_loop(tmp_path, command):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd, vacant_address() as health:
        systemd.bind(str(tmp_path / "s"))
        systemd.settimeout(DEADLINE_S)
        settings = {"NOTIFY_SOCKET": str(tmp_path / "s"), "WATCHDOG_USEC": "800000"}
        with hangable(tmp_path, command, AMBUSWARM_HEALTH=health, **settings) as started:
            assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", *[b"WATCHDOG=1"] * 2]
            assert probe(health) == 0
            started.process.send_signal(signal.SIGUSR1)
            systemd.settimeout(0.8)
            with pytest.raises(TimeoutError):
                [systemd.recv(99) for _ in range(200)]
            assert probe(health) == 1
            assert started.stop(signal.SIGABRT) == -signal.SIGABRT
            assert "sitecustomize.py" in started.output  # where it hung


def test_with_no_supervisor_that_kills_it_exits_by_itself(tmp_path):
    with hangable(tmp_path, "broker", AMBUSWARM_WATCHDOG_S="3") as started:
        started.wait_for("The map and the API")
        started.process.send_signal(signal.SIGUSR1)
        assert started.wait() == 1
        assert "sitecustomize.py" in started.output


def test_a_health_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        flags = "--unit", "U1", "--health", taken.getsockname()[1]
        with running(tmp_path / "log", "agent", town_scenario(tmp_path), *flags) as started:
            assert started.wait() == 2
    (line,) = started.output.splitlines()
    assert line.endswith("Address already in use.")
