"""Counts the data of the sample city's ten vehicles, at each one's network interface.

`PYTHONPATH=tests python tests/launch/deploy/measure_data.py [nebula]`, as root. It runs in real
time, with two brokers and keys, and takes about 25 minutes.
"""

import csv
import json
import subprocess
import sys
import time
from contextlib import ExitStack, redirect_stdout
from io import StringIO
from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory

from ambuswarm.study.cities import open_city
from support.dispatchers import Dispatcher
from support.fleets import run
from support.machines import Network, running_bundle
from support.processes import wait_until

BROKERS = ("broker", "broker-2")
ETHERNET_BYTES = 14  # a carrier counts IP packets
SETTLE_S, IDLE_S, WORKING_S = 90, 180, 600
OPEN_CALLS = 3


def ip_bytes(network, name):
    command = [*network.inside(name), "ip", "-json", "-stats", "link", "show", "eth0"]
    counts = json.loads(subprocess.check_output(command))[0]["stats64"]
    return sum(counts[way]["bytes"] - ETHERNET_BYTES * counts[way]["packets"] for way in counts)


def measure(label, network, units, span_s, each_second=lambda: None):
    before, began_s = [ip_bytes(network, unit) for unit in units], time.monotonic()
    while time.monotonic() < began_s + span_s:
        each_second()
        time.sleep(1)
    scale = 86_400 / (time.monotonic() - began_s) / 1e6
    used = [(ip_bytes(network, unit) - at) * scale for unit, at in zip(units, before, strict=True)]
    print(f"{label}: mean {mean(used):.1f}, most {max(used):.1f} MB a day", file=sys.stderr)


def main(folder, stack, has_overlay):
    city = open_city(None)
    units, fleet = [unit.id for unit in city.fleet], folder / "fleet"
    network = Network([*BROKERS, *units], stack)
    with (folder / "hosts.csv").open("w") as file:
        csv.writer(file).writerows([("name", "host"), *network.addresses.items()])
    flags = "--vpn", "nebula" if has_overlay else "none", "--http", "0.0.0.0:7780"
    assert run("deploy", "--hosts", folder / "hosts.csv", "--out", fleet, *flags) == 0
    for number, unit in enumerate(units * has_overlay):
        network.put_behind_nat(unit, random_ports=number % 2)
    for name in network.addresses:
        for script in ["nebula/start.sh"] * has_overlay + ["start.sh"]:
            inside = network.inside(name)
            stack.enter_context(running_bundle(fleet, name, inside=inside, script=script))
    dispatcher = Dispatcher(network, fleet)
    wait_until(lambda: dispatcher.connected() == set(units), 300)

    def wait_for_rest():
        wait_until(lambda: {unit["state"] for unit in dispatcher.ask("units")[1]} == {"idle"}, 1800)
        time.sleep(SETTLE_S)

    wait_for_rest()
    measure("Idle", network, units, IDLE_S)

    places, sent = iter(city.source.draw(count=1000, seed=0)), []

    def keep_calls_open():
        states = [dispatcher.ask(f"calls/{name}")[1]["state"] for name in sent]
        if len(states) - states.count("cleared") < OPEN_CALLS:
            place = next(places)
            call = {"id": place.id, "lat": place.lat, "lon": place.lon}
            assert dispatcher.ask("calls", call | {"on_scene_s": 120, "handover_s": None})[0] == 201
            sent.append(place.id)

    measure("Working", network, units, WORKING_S, keep_calls_open)
    print(f"That was {len(sent)} calls.", file=sys.stderr)

    for name in sent:
        dispatcher.ask(f"calls/{name}/cancel", {})
    network.cut_off(["broker-2"])
    wait_for_rest()
    measure("Idle, with one broker's machine off", network, units, IDLE_S)


if __name__ == "__main__":
    with TemporaryDirectory() as scratch, redirect_stdout(StringIO()), ExitStack() as stack:
        main(Path(scratch), stack, sys.argv[1:] == ["nebula"])
