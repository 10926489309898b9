"""Bundles run as their machines would run them, and made-up machines to run them on."""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
import requests

from support.fleets import missing
from support.processes import DEADLINE_S

PATH = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
_CLONE_NEWNET = 0x40000000


def ask(url, body=None, *, token=None):
    """The status and the JSON of the answer. With a body, it is a POST."""
    with requests.Session() as session:
        session.trust_env = False
        session.headers.update({"Authorization": f"Bearer {token}"} if token else {})
        answer = session.request(
            "GET" if body is None else "POST", url, json=body, timeout=DEADLINE_S
        )
    return answer.status_code, answer.json()


@contextmanager
def process(command, log, **environment):
    """Ends it and its children afterwards, and prints its log for pytest to show on a failure."""
    with log.open("ab") as file:
        child = subprocess.Popen(
            [str(word) for word in command],
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
            env=os.environ | {"PATH": PATH} | environment,
            start_new_session=True,
        )
    try:
        yield child
    finally:
        with suppress(ProcessLookupError, subprocess.TimeoutExpired):
            os.killpg(child.pid, signal.SIGTERM)
            child.wait(20)
        with suppress(ProcessLookupError):
            os.killpg(child.pid, signal.SIGKILL)
        child.wait()
        print(f"--- {log.name}\n{log.read_text(errors='replace')[-4000:]}")


def running_bundle(fleet, name, *flags, inside=(), script="start.sh"):
    """Starts a copy of the bundle, which is `fleet/../machines/name`."""
    machine = fleet.parent / "machines" / name
    if not machine.exists():
        shutil.copytree(fleet / "bundles" / name, machine)
    log = machine.with_name("-".join([name, *Path(script).parent.parts]) + ".log")
    return process([*inside, machine / script, *flags], log)


class Network:
    """A namespace for each machine, joined by a switch in another. The host's is not touched."""

    def __init__(self, names, stack):
        if reason := missing("ip", "nft"):
            pytest.skip(reason)
        self.addresses = {name: f"10.77.0.{number}" for number, name in enumerate(names, 10)}
        self._stack = stack
        self._moves = 0
        try:
            self._add("switch")
            self._ip("switch", "link add wires type bridge")
            self._ip("switch", "link add trial type veth peer name other")
            self._nft("add table bridge cut")
        except subprocess.CalledProcessError as error:
            pytest.skip(f"cannot make and filter network namespaces here: {error.stderr.strip()}")
        self._ip(
            "switch", "address add 10.77.0.1/24 dev wires", "link set wires up", "link set lo up"
        )
        for name, address in self.addresses.items():
            self._add(name)
            self._ip(
                "switch",
                f"link add to-{name} type veth peer name eth0 netns {self._namespace(name)}",
                f"link set to-{name} master wires up",
            )
            self._ip(
                name, f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up"
            )
        self._thread = stack.enter_context(ThreadPoolExecutor(1, initializer=self._enter_switch))

    def put_behind_nat(self, name, *, random_ports=False):
        """The machine's place at the switch goes to a router of its own, which lets nothing in.

        With random ports, as many carriers have, no hole can be punched between two such machines.
        """
        router = f"{name}-nat"
        self._add(router)
        self._ip(name, f"link set eth0 netns {self._namespace(router)}")
        self._ip(
            router,
            f"address add {self.addresses[name]}/24 dev eth0",
            "link set eth0 up",
            f"link add inner type veth peer name eth0 netns {self._namespace(name)}",
            "address add 192.168.8.1/24 dev inner",
            "link set inner up",
        )
        self._ip(
            name,
            "address add 192.168.8.2/24 dev eth0",
            "link set eth0 up",
            "route add default via 192.168.8.1",
        )
        _run([*self.inside(router), "tee", "/proc/sys/net/ipv4/ip_forward"], "1")
        self._nft(
            "table ip nat {\n"
            "chain out { type nat hook postrouting priority srcnat; "
            f"oifname eth0 masquerade {'fully-random' * random_ports}; }}\n"
            "chain in { type filter hook input priority 0; policy drop; }\n}",
            router,
        )

    def change_public_address(self, name):
        """Of a machine behind NAT. Its router forgets every mapping, and tells nobody."""
        self._moves += 1
        self.addresses[name] = address = f"10.77.0.{200 + self._moves}"
        self._ip(f"{name}-nat", "address flush dev eth0", f"address add {address}/24 dev eth0")

    def inside(self, name):
        return ["ip", "netns", "exec", self._namespace(name)]

    def at_switch(self, function, *arguments, **options):
        """Calls the function on a thread that can reach every machine."""
        return self._thread.submit(function, *arguments, **options).result()

    def cut_off(self, names):
        """Drops all frames between these machines and the others, without a word to either."""
        self.cut_between(names, [name for name in self.addresses if name not in names])

    def cut_between(self, names, others):
        """The same, between two groups only. Both still reach any machine that is in neither."""
        one, other = (", ".join(f'"to-{name}"' for name in side) for side in (names, others))
        self._nft(
            "add chain bridge cut forward { type filter hook forward priority 0; }\n"
            f"add rule bridge cut forward iifname {{ {one} }} oifname {{ {other} }} drop\n"
            f"add rule bridge cut forward iifname {{ {other} }} oifname {{ {one} }} drop"
        )

    def heal(self):
        self._nft("flush table bridge cut")

    def _namespace(self, name):
        return f"ambuswarm-test-{os.getpid()}-{name}"

    def _add(self, name):
        _run(["ip", "netns", "add", self._namespace(name)])
        self._stack.callback(_run, ["ip", "netns", "delete", self._namespace(name)])

    def _ip(self, name, *commands):
        _run(["ip", "-netns", self._namespace(name), "-batch", "-"], "\n".join(commands))

    def _nft(self, script, name="switch"):
        _run([*self.inside(name), "nft", "-f", "-"], script)

    def _enter_switch(self):
        with Path("/run/netns", self._namespace("switch")).open() as namespace:
            if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), _CLONE_NEWNET):
                raise OSError(ctypes.get_errno(), "setns failed")


def _run(command, script=""):
    subprocess.run(command, input=script + "\n", text=True, capture_output=True, check=True)
