"""Using and inspecting a deployed fleet that runs on made-up machines."""

import json

import requests

from support.fleets import run, town
from support.machines import ask
from support.processes import DEADLINE_S, wait_until


class Dispatcher:
    def __init__(self, network, fleet, broker="broker"):
        self._network = network
        self._broker = broker
        self._url = f"http://{network.addresses[broker]}:7780"
        self._token_file = fleet / "bundles" / "broker" / "http.token"
        self._token = self._token_file.read_text().strip()
        self.sent = []

    def ask(self, path, body=None, **options):
        options = {"token": self._token} | options
        return self._network.at_switch(ask, f"{self._url}/api/{path}", body, **options)

    def send(self, vertex, on_scene_s=60):
        lat, lon = town().position(vertex)
        call = {"id": f"{self._broker}-{len(self.sent)}", "lat": lat, "lon": lon}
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
