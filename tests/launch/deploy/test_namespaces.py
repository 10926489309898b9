"""Secured fleets, from `deploy`'s bundles, on machines whose links fail and heal."""

import json
import re
import signal
from contextlib import ExitStack

import requests

from support.fleets import deploy, run, town, write_scenario
from support.machines import Network, ask, running_bundle
from support.processes import DEADLINE_S, wait_until

WEST = {"W1": 1, "W2": 6, "W3": 17, "W4": 22}
EAST = {"E1": 41, "E2": 46, "E3": 57, "E4": 62}
SPEED = 60


class Dispatcher:
    def __init__(self, network, fleet):
        self._network = network
        self._url = f"http://{network.addresses['broker']}:7780"
        self._token_file = fleet / "bundles" / "broker" / "http.token"
        self._token = self._token_file.read_text().strip()
        self.sent = []

    def ask(self, path, body=None, **options):
        options = {"token": self._token} | options
        return self._network.at_switch(ask, f"{self._url}/api/{path}", body, **options)

    def send(self, vertex, on_scene_s=60):
        lat, lon = town().position(vertex)
        call = {"id": f"c{len(self.sent)}", "lat": lat, "lon": lon}
        assert self.ask("calls", call | {"on_scene_s": on_scene_s, "handover_s": None})[0] == 201
        self.sent.append(call["id"])
        return call["id"]

    def once(self, call_id, field):
        """The call, once the field has a value."""
        wait_until(lambda: self.ask(f"calls/{call_id}")[1][field] is not None)
        return self.ask(f"calls/{call_id}")[1]

    def connected(self):
        return {unit["id"] for unit in self.ask("units")[1] if unit["connected"]}

    def link_faults(self):
        units = self.ask("units")[1]
        return {unit["id"]: unit["link_faults"] for unit in units if unit["link_faults"]}

    def check(self):
        """The exit code of `status --check`."""
        flags = "--url", self._url, "--token-file", self._token_file
        return self._network.at_switch(run, "status", "--check", *flags)

    def metrics(self):
        def fetch():
            with requests.Session() as session:
                session.trust_env = False
                headers = {"Authorization": f"Bearer {self._token}"}
                return session.get(f"{self._url}/metrics", headers=headers, timeout=DEADLINE_S).text

        return self._network.at_switch(fetch)

    def now_s(self):
        return self.ask("status")[1]["time_s"]


def edition_on(fleet, name):
    path = fleet.parent / "machines" / name / "state" / "allow-list.json"
    return path.exists() and json.loads(path.read_text())["edition"]


def log_of(fleet, name):
    return (fleet.parent / "machines" / f"{name}.log").read_text()


def test_every_call_is_served_across_a_partition(tmp_path):
    units = WEST | EAST
    with ExitStack() as stack:
        network = Network(["broker", *units], stack)
        scenario = write_scenario(tmp_path, units, more="[positioning]\nenabled = false\n")
        fleet = deploy(scenario, network.addresses, "--http", "0.0.0.0:7780")
        processes = {
            name: stack.enter_context(
                running_bundle(fleet, name, *flags, inside=network.inside(name))
            )
            for name, *flags in [*zip(units), ("broker", "--speed", SPEED)]
        }
        intake = Dispatcher(network, fleet)
        wait_until(lambda: intake.connected() == set(units))
        for token in (None, "not-the-fleets-token"):
            assert intake.ask("calls", token=token)[0] == 401
            assert intake.ask("calls", {"lat": 10, "lon": 20}, token=token)[0] == 401

        for call_id in [intake.send(0), intake.send(39)]:
            intake.once(call_id, "cleared_s")
        in_progress = intake.send(63, on_scene_s=10 * SPEED)
        busy = intake.once(in_progress, "arrived_s")["unit"]
        assert busy in EAST

        network.cut_off(EAST)
        unnoticed = intake.send(56)  # before anyone knows of the cut
        wait_until(lambda: intake.connected() == set(WEST))
        assert intake.once(intake.send(48), "cleared_s")["unit"] in WEST
        assert intake.once(unnoticed, "cleared_s")["unit"] in WEST
        wait_until(lambda: "State: idle" in log_of(fleet, busy).split(in_progress)[-1])
        assert intake.ask(f"calls/{in_progress}")[1]["cleared_s"] is None
        assert run("keys", "revoke", fleet, "E1") == 0
        assert network.at_switch(run, "keys", "push", fleet, "--to", "W1", "--timeout-s", 60) == 0

        healed_s = intake.now_s()
        network.heal()
        allowed = set(units) - {"E1"}
        wait_until(lambda: intake.connected() == allowed)
        for name in allowed:
            wait_until(lambda name=name: edition_on(fleet, name) == 2)
        assert intake.once(in_progress, "cleared_s")["cleared_s"] < healed_s
        assert intake.once(intake.send(EAST["E3"]), "arrived_s")["unit"] == "E3"
        assert intake.once(intake.send(EAST["E1"]), "arrived_s")["unit"] != "E1"

        for call_id in intake.sent:
            assert intake.once(call_id, "cleared_s")["state"] == "cleared"
        assert intake.ask("status")[1]["calls"] == len(intake.sent) == 7
        assert intake.connected() == allowed
        for child in processes.values():
            child.send_signal(signal.SIGTERM)
        assert {child.wait(60) for child in processes.values()} == {0}
        assert not [name for name in processes if "Traceback" in log_of(fleet, name)]


def test_calls_are_served_round_failed_links(tmp_path, capsys):
    units = {"A": 9, "B": 14, "C": 49, "D": 54}
    with ExitStack() as stack:
        network = Network(["broker", *units], stack)
        scenario = write_scenario(tmp_path, units, more="[positioning]\nenabled = false\n")
        fleet = deploy(scenario, network.addresses, "--http", "0.0.0.0:7780")
        for name, *flags in [*zip(units), ("broker", "--speed", 10)]:
            stack.enter_context(running_bundle(fleet, name, *flags, inside=network.inside(name)))
        intake = Dispatcher(network, fleet)
        wait_until(lambda: intake.connected() == set(units) and intake.now_s() > 0)
        assert intake.check() == 0

        # The nearest unit reaches the broker and no peer. It must not sit on the second call.
        network.cut_between("A", "BCD")
        assert intake.once(intake.send(units["A"], on_scene_s=1e5), "arrived_s")["unit"] == "A"
        second = intake.send(units["A"] + 1)
        assert intake.once(second, "unit")["unit"] != "A"
        wait_until(lambda: intake.link_faults() == {"A": [{"kind": "no_peers", "peers": []}]})
        assert 'ambuswarm_link_faults{kind="no_peers",unit="A"} 1.0' in intake.metrics()
        assert intake.check() == 1
        assert "PROBLEM: A has no peers." in capsys.readouterr().out
        assert intake.ask(f"calls/{second}/cancel", {})[0] == 200
        network.heal()
        wait_until(lambda: not intake.link_faults())

        # All between the broker and D now goes through a third process, under that one's key.
        network.cut_between(["broker"], "D")
        relayed = {"D": [{"kind": "relayed", "peers": ["broker"]}]}
        wait_until(lambda: intake.link_faults() == relayed and "D" in intake.connected())
        assert intake.once(intake.send(units["D"], on_scene_s=1), "cleared_s")["unit"] == "D"
        network.heal()
        wait_until(lambda: not intake.link_faults())
        assert intake.check() == 0
        for name in network.addresses:
            assert not re.search("Traceback|Dropped a message|refused", log_of(fleet, name))
