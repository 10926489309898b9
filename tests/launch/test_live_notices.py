"""A closure and a diversion, sent to the API, change what a real process does."""

from contextlib import ExitStack

import networkx as nx
import pytest

from support.fleets import deploy, town, write_scenario
from support.machines import Network, ask, running_bundle
from support.processes import running_swarm, wait_until
from support.towns import as_networkx

UNITS = {"A": 3, "B": 63, "C": 56}
PATIENT, NEAR, FAR = 19, 20, 47
PARKED = "[positioning]\nenabled = false\n"
SPEED = 300


def check_notices_are_obeyed(send):
    """`send(path, body)` asks the API. NetworkX says how long each drive should take."""
    graph = town()
    streets = as_networkx(graph)
    open_ms, route = nx.single_source_dijkstra(streets, UNITS["A"], PATIENT)
    streets.remove_node(route[1])
    detour_ms = nx.dijkstra_path_length(streets, UNITS["A"], PATIENT)
    assert detour_ms >= open_ms + 20_000

    def serve(name):
        lat, lon = graph.position(PATIENT)
        home = dict(zip(("lat", "lon"), graph.position(UNITS["A"]), strict=True))
        wait_until(lambda: send("units/A")["destination"] == home)
        until_s = send("units/A")["since_s"] + 600  # it has driven home by then
        wait_until(lambda: not send("calls") or send("status")["time_s"] > until_s)
        send("calls", {"id": name, "lat": lat, "lon": lon, "on_scene_s": 1, "handover_s": 1})
        wait_until(lambda: send(f"calls/{name}")["state"] == "cleared")
        call = send(f"calls/{name}")
        return call["unit"], call["arrived_s"] - call["dispatched_s"], call["hospital"]

    assert serve("before") == ("A", pytest.approx(open_ms / 1000, abs=1), f"place {NEAR}")
    lat, lon = graph.position(route[1])
    send("closures", {"box": [lon - 1e-4, lat - 1e-4, lon + 1e-4, lat + 1e-4]})
    send("diversions", {"hospital": f"place {NEAR}"})
    assert serve("after") == ("A", pytest.approx(detour_ms / 1000, abs=1), f"place {FAR}")


def test_a_closure_changes_a_route_and_a_diversion_a_destination(tmp_path):
    scenario = write_scenario(tmp_path, UNITS, more=PARKED, hospitals=[NEAR, FAR])
    with running_swarm(tmp_path, scenario, "--calls", 0, "--speed", SPEED) as swarm:
        check_notices_are_obeyed(lambda path, body=None: ask(f"{swarm.url}/api/{path}", body)[1])


def test_they_reach_a_unit_that_only_its_neighbours_can(tmp_path):
    with ExitStack() as stack:
        network = Network(["broker", *UNITS], stack)
        scenario = write_scenario(tmp_path, UNITS, more=PARKED, hospitals=[NEAR, FAR])
        fleet = deploy(scenario, network.addresses, "--http", "0.0.0.0:7780")
        for name, *flags in [*zip(UNITS), ("broker", "--speed", SPEED)]:
            stack.enter_context(running_bundle(fleet, name, *flags, inside=network.inside(name)))
        token = (fleet / "bundles" / "broker" / "http.token").read_text().strip()

        def send(path, body=None):
            url = f"http://{network.addresses['broker']}:7780/api/{path}"
            return network.at_switch(ask, url, body, token=token)[1]

        def is_relayed():
            unit = send("units/A")
            return unit["connected"] and unit["link_faults"] == [
                {"kind": "relayed", "peers": ["broker"]}
            ]

        wait_until(lambda: send("status")["units_free"] == len(UNITS))
        network.cut_between(["broker"], "A")
        wait_until(is_relayed)
        check_notices_are_obeyed(send)
        assert is_relayed()
