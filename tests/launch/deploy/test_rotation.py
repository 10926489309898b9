"""The operator's key is replaced while real processes serve calls."""

import json
import shutil
from contextlib import ExitStack

import pytest

from ambuswarm.launch.local.supervisor import reserve_address
from support.fleets import deploy, run, town, write_scenario
from support.machines import ask, running_bundle
from support.processes import DEADLINE_S, wait_until

UNITS = {"A": 0, "Away": 63}
QUICK = "[positioning]\nenabled = false\n[service]\non_scene_s = 0.1\ntransport_share = 0\n"


class Fleet:
    def __init__(self, folder, stack):
        hosts = {name: str(reserve_address(stack)) for name in ["broker", *UNITS]}
        self._http = str(reserve_address(stack))
        self.folder = deploy(write_scenario(folder, UNITS, more=QUICK), hosts, "--http", self._http)
        self._token = (self.folder / "bundles" / "broker" / "http.token").read_text().strip()
        self._machines, self._stack, self._processes = folder / "machines", stack, {}
        for name in hosts:
            self.start(name)
        self.has_connected(2)

    def start(self, name):
        self._processes[name] = self._stack.enter_context(running_bundle(self.folder, name))

    def stop(self, name):
        self._processes[name].terminate()
        self._processes[name].wait()

    def install(self, name):
        self.stop(name)
        shutil.copytree(self.folder / "bundles" / name, self._machines / name, dirs_exist_ok=True)
        self.start(name)

    def api(self, path, body=None):
        return ask(f"http://{self._http}/api/{path}", body, token=self._token)[1]

    def has_connected(self, units):
        wait_until(lambda: self.api("status")["units_connected"] == units)

    def serves(self, call_id, unit):
        lat, lon = town().position(UNITS[unit])
        wait_until(lambda: self.api("calls", {"id": call_id, "lat": lat, "lon": lon}))
        wait_until(lambda: self.api(f"calls/{call_id}")["arrived_s"])
        assert self.api(f"calls/{call_id}")["unit"] == unit

    def push(self, *names, folder=None, timeout_s=DEADLINE_S):
        targets = [word for name in names for word in ("--to", name)]
        return run("keys", "push", folder or self.folder, *targets, "--timeout-s", timeout_s)

    def stored_list(self, name):
        path = self._machines / name / "state" / "allow-list.json"
        return path.exists() and json.loads(path.read_text())

    def all_hold_the_operators_list(self):
        own = json.loads((self.folder / "operator" / "allow-list.json").read_text())
        wait_until(lambda: all(self.stored_list(name) == own for name in self._processes))


@pytest.fixture
def fleet(tmp_path):
    with ExitStack() as stack:
        yield Fleet(tmp_path, stack)


def test_the_fleet_follows_a_new_key_and_so_does_a_unit_that_was_away(fleet, tmp_path):
    stolen = shutil.copytree(fleet.folder, tmp_path / "stolen")
    fleet.stop("Away")
    for number in range(2):
        assert run("keys", "rotate", fleet.folder) == 0
        fleet.serves(f"before {number}", "A")
        assert fleet.push("broker", "A") == 0
        fleet.serves(f"after {number}", "A")
    log = (tmp_path / "machines" / "A.log").read_text()
    assert "link to broker" not in log.partition("Joining the fleet")[2]
    fleet.start("Away")
    fleet.all_hold_the_operators_list()
    fleet.has_connected(2)
    fleet.serves("back", "Away")

    for _ in range(4):
        assert run("keys", "add", stolen, "Thief", "--replace") == 0
    assert fleet.push(folder=stolen, timeout_s=1) == 1
    assert run("keys", "revoke", fleet.folder, "Away") == 0
    assert fleet.push("A") == 0
    fleet.has_connected(1)
    assert "Thief" not in fleet.stored_list("broker")["members"]


def test_a_lost_key_is_replaced_one_machine_at_a_time(fleet):
    assert run("keys", "add", fleet.folder, "Spare") == 0
    assert fleet.push("broker") == 0
    shutil.rmtree(fleet.folder / "operator")
    assert run("keys", "rotate", fleet.folder) == 2
    assert run("keys", "rotate", fleet.folder, "--lost") == 0
    for name in "A", "broker", "Away":
        fleet.install(name)
        fleet.serves(f"after {name}", "Away" if name == "A" else "A")
        fleet.has_connected(2)
    assert run("keys", "revoke", fleet.folder, "Spare") == 0
    assert fleet.push("A") == 0
    fleet.all_hold_the_operators_list()
