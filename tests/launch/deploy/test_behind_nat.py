"""A fleet on the overlay network, with each unit behind a NAT of its own."""

import re
import shutil
import signal
import subprocess
from contextlib import ExitStack
from functools import partial
from itertools import permutations
from pathlib import Path

import pytest

from support.dispatchers import Dispatcher, edition_on, log_of
from support.fleets import deploy, missing, run, write_scenario
from support.machines import Network, running_bundle
from support.processes import wait_until

pytestmark = [
    pytest.mark.skipif(bool(missing("nebula", "nebula-cert")), reason="needs Nebula"),
    pytest.mark.skipif(not Path("/dev/net/tun").exists(), reason="needs /dev/net/tun"),
]

UNITS = {"A": 9, "B": 14, "C": 49, "D": 54}
BROKERS = ("broker", "broker-2")
RECOVERY_S = 240


class Fleet:
    def __init__(self, folder, stack):
        self.network = Network([*BROKERS, *UNITS], stack)
        for unit in UNITS:  # A and B can punch holes, but C and D need a relay
            self.network.put_behind_nat(unit, random_ports=unit in "CD")
        scenario = write_scenario(folder, UNITS, more="[positioning]\nenabled = false\n")
        hosts = {name: self.network.addresses[name] for name in BROKERS}
        hosts |= {unit: f"vehicle-{unit}" for unit in UNITS}
        self.folder = deploy(scenario, hosts, "--vpn", "nebula", "--http", "0.0.0.0:7780")
        self.nebulas, self._processes, self._stack = {}, {}, stack
        for name in hosts:
            self.start(name)
        self.use("broker")

    def use(self, broker):
        self._broker, self._dispatcher = broker, Dispatcher(self.network, self.folder, broker)

    def start(self, name):
        for children, script in ((self.nebulas, "nebula/start.sh"), (self._processes, "start.sh")):
            inside = self.network.inside(name)
            bundle = running_bundle(self.folder, name, inside=inside, script=script)
            children[name] = self._stack.enter_context(bundle)

    def kill(self, name):
        for child in (self.nebulas[name], self._processes[name]):
            child.kill()
            child.wait()

    def can_dial(self, caller, callee):
        """Through the overlay, whatever the fleet itself makes of it."""
        settings = (self.folder / "bundles" / callee / "settings.env").read_text()
        host, port = re.search("ADVERTISE='(.+):(.+)'", settings).groups()
        dial = ["timeout", "2", "bash", "-c", f"exec 3<>/dev/tcp/{host}/{port}"]
        command = [*self.network.inside(caller), *dial]
        return subprocess.run(command, capture_output=True, check=False).returncode == 0

    def wait_for_all_links(self):
        for pair in permutations([self._broker, *UNITS], 2):
            wait_until(partial(self.can_dial, *pair), RECOVERY_S)
        wait_until(lambda: self._dispatcher.connected() == set(UNITS), RECOVERY_S)
        wait_until(lambda: not self._dispatcher.link_faults(), RECOVERY_S)

    def serves_with(self, units):
        """A call at each one's own station goes to it, and is cleared."""
        for unit in units:
            call = self._dispatcher.send(UNITS[unit], on_scene_s=1)
            assert self._dispatcher.once(call, "cleared_s")["unit"] == unit

    def wait_for_log(self, name, text):
        wait_until(lambda: text in log_of(self.folder, name), RECOVERY_S)


@pytest.fixture
def fleet(tmp_path):
    with ExitStack() as stack:
        fleet = Fleet(tmp_path, stack)
        fleet.wait_for_all_links()
        yield fleet
        assert not [name for name in fleet.nebulas if "Traceback" in log_of(fleet.folder, name)]


def test_calls_are_served_when_addresses_change_and_when_a_lighthouse_dies(fleet):
    fleet.serves_with(UNITS)
    assert "via relay" in log_of(fleet.folder, "C-nebula") + log_of(fleet.folder, "D-nebula")

    for unit in "AC":
        fleet.network.change_public_address(unit)
    for unit in "AC":
        fleet.wait_for_log("broker-nebula", fleet.network.addresses[unit])
    fleet.wait_for_all_links()
    fleet.serves_with("AC")

    fleet.network.cut_off(["broker"])
    fleet.kill("broker")
    fleet.use("broker-2")
    fleet.serves_with("B")  # while the relayed tunnels are still broken
    fleet.wait_for_all_links()
    fleet.serves_with(UNITS)

    fleet.kill("D")
    fleet.start("D")  # with only the second lighthouse to ask
    fleet.wait_for_all_links()
    fleet.serves_with("D")


def test_a_revoked_unit_is_shut_out_of_the_fleet_and_then_of_the_overlay(fleet, tmp_path):
    assert run("keys", "revoke", fleet.folder, "D") == 0
    assert fleet.network.at_switch(run, "keys", "push", fleet.folder, "--timeout-s", 60) == 0
    for unit in "ABC":
        wait_until(lambda unit=unit: edition_on(fleet.folder, unit) == 2)
    wait_until(partial(fleet.can_dial, "D", "broker"))
    for broker in BROKERS:
        blocklist = fleet.folder / "operator" / "nebula" / "blocklist.yml"
        shutil.copy(blocklist, tmp_path / "machines" / broker / "nebula")
        fleet.nebulas[broker].send_signal(signal.SIGHUP)
    for broker in BROKERS:
        wait_until(lambda broker=broker: not fleet.can_dial("D", broker))
        fleet.wait_for_log(f"{broker}-nebula", "certificate has been blocked")
    assert not fleet.can_dial("D", "C")
    fleet.serves_with("C")
