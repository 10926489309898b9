"""Real processes for tests, on loopback, in a small made-up town."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import requests

from ambuswarm.maps.names import NamedPoint, encode_names
from ambuswarm.maps.store import CompiledMap, save_map

from .towns import grid

SIDE = 12
DEADLINE_S = 90


def town_scenario(folder, *, units=3, extra="", seed=0):
    """A grid of SIDE by SIDE junctions, 0.002 degrees apart from (0, 0), with units U1, U2..."""
    folder.mkdir(parents=True, exist_ok=True)
    save_map(grid(SIDE, seed=seed), folder / "town.ambumap")
    homes = [(1, 1), (10, 10), (1, 10), (10, 1), (5, 5), (5, 1), (1, 5), (10, 5)][:units]
    stations = [f"S{n},{y * 0.002},{x * 0.002}" for n, (x, y) in enumerate(homes, 1)]
    (folder / "stations.csv").write_text("\n".join(["name,lat,lon", *stations]))
    (folder / "hospitals.csv").write_text("name,lat,lon\nGeneral,0.012,0.012")
    fleet = [f"U{n},S{n}" for n in range(1, units + 1)]
    (folder / "fleet.csv").write_text("\n".join(["unit,station", *fleet]))
    path = folder / "scenario.toml"
    path.write_text(
        'name = "Town"\nmap.source = "town.ambumap"\nfleet.file = "fleet.csv"\n'
        'places = { stations = "stations.csv", hospitals = "hospitals.csv" }\n'
        "calls = { per_day = 150, count = 20 }\n"
        "service = { on_scene_s = 200, handover_s = 100 }\n" + extra
    )
    return path


def named_town_scenario(folder, **options):
    """The same town, with a Street along each row and an Avenue along each column."""
    path, graph = town_scenario(folder, **options), grid(SIDE)
    rows = "Alder Birch Chestnut Dogwood Elm Fir Ginkgo Hazel Ivy Juniper Larch Maple"
    columns = "Atacama Bío Copiapó Peñuelas Elqui Limarí Maipo Ñuble Osorno Pucón Rancagua Talca"
    streets = [f"{name} Street" for name in rows.split()]
    streets += [f"{name} Avenue" for name in columns.split()]
    (x, y), (to_x, _) = divmod(graph.tail, SIDE), divmod(graph.head, SIDE)
    pairs = list(enumerate(np.where(x == to_x, SIDE + x, y)))
    house = NamedPoint("Chestnut Street", "address", 0.004, 0.0041, "21")
    names = encode_names(streets, pairs, [house])
    save_map(CompiledMap(graph, encoded_names=names), folder / "town.ambumap")
    return path


def wait_until(condition, deadline_s=DEADLINE_S):
    """The first true value of `condition()`. A server that is restarting counts as false."""
    end_s = time.monotonic() + deadline_s
    while time.monotonic() < end_s:
        with suppress(requests.ConnectionError):
            if value := condition():
                return value
        time.sleep(0.05)
    raise AssertionError(f"Still false after {deadline_s} s")


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


class Command:
    """`ambuswarm` in the background, with all its output in one file."""

    def __init__(self, log_path, arguments, environment):
        self._log_path = log_path
        with log_path.open("wb") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "ambuswarm", *map(str, arguments)],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=os.environ | environment,
                cwd=log_path.parent,
            )

    @property
    def output(self):
        return self._log_path.read_text()

    def wait_for(self, pattern):
        def found():
            has_ended = self.process.poll() is not None
            match = re.search(pattern, self.output)
            assert match or not has_ended, self.output
            return match

        return wait_until(found)

    def wait(self):
        return self.process.wait(DEADLINE_S)

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.wait()


@contextmanager
def running(log_path, *arguments, **environment):
    command = Command(log_path, arguments, environment)
    try:
        yield command
    finally:
        try:
            command.stop()
        finally:
            command.process.kill()


class Api:
    def __init__(self, url, token=None):
        self.url = url
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}

    def ask(self, method, path, body=None):
        with requests.Session() as session:
            session.trust_env = False
            session.headers.update(self.headers)
            response = session.request(method, self.url + path, json=body, timeout=DEADLINE_S)
        assert response.ok, response.text
        return response.json()

    def get(self, path):
        return self.ask("GET", path)

    def submit(self, name, x, y, **more):
        """A call at a junction of the town."""
        return self.ask(
            "POST", "/api/calls", {"id": name, "lat": y * 0.002, "lon": x * 0.002} | more
        )

    def call(self, name):
        return self.get(f"/api/calls/{name}")


class Swarm(Api):
    def __init__(self, command, out):
        super().__init__(command.wait_for(r"http://127\.0\.0\.1:\d+")[0])
        self.command = command
        self.out = out

    @property
    def pids(self):
        return json.loads((self.out / "processes.json").read_text())


@contextmanager
def running_swarm(folder, scenario, *arguments):
    """Yields once the fleet has joined. The run's files go to `folder / "run"`."""
    out = folder / "run"
    options = ["--out", out, "--http-port", 0, *arguments]
    with running(folder / "swarm.log", "swarm", scenario, *options, TMPDIR=str(folder)) as command:
        yield Swarm(command, out)
