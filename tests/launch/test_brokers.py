"""Two brokers as real processes, under signals."""

import csv
import json
import os
import shutil
import signal
import sqlite3
import time
from contextlib import ExitStack, closing

import pytest

from ambuswarm.launch.commands.api_client import ApiClient
from ambuswarm.launch.local.supervisor import reserve_address
from support.fleets import deploy, run, town, write_scenario
from support.machines import running_bundle
from support.processes import Api, running, running_swarm, town_scenario, wait_until

BROKERS = ["broker", "broker-2"]
HANDLING_S = 1.0  # so that a broker can die between answering a caller and offering the call


class Fleet:
    """Started by hand, in real time, with nothing to restart a process."""

    def __init__(self, folder, stack):
        self.folder, self._stack, self.brokers, self._starts = folder, stack, {}, 0
        scenario = town_scenario(folder / "town", units=4)
        handling = f"service = {{ call_handling_s = {HANDLING_S},"
        scenario.write_text(scenario.read_text().replace("service = {", handling))
        self._scenario = scenario
        self._binds = {name: reserve_address(stack) for name in BROKERS}
        self.apis = {name: Api(f"http://{reserve_address(stack)}") for name in BROKERS}
        for name in BROKERS:
            self.start(name)
        for unit in ("U1", "U2", "U3", "U4"):
            self._run(unit, "agent", "--unit", unit, "--broker", ",".join(self._binds.values()))

    def start(self, name):
        (peer,) = (address for other, address in self._binds.items() if other != name)
        http = self.apis[name].url.removeprefix("http://")
        flags = "--name", name, "--bind", self._binds[name], "--peer", peer, "--http", http
        self.brokers[name] = self._run(name, "broker", *flags)

    def signal(self, name, number):
        self.brokers[name].process.send_signal(number)

    def urls(self, first):
        return ",".join(self.apis[name].url for name in sorted(BROKERS, key=first.__ne__))

    def wait_until_whole(self):
        def is_whole(api):
            status = api.get("/api/status")
            (peer,) = status["peers"]
            return status["units_connected"] == 4 and peer["in_reach"] and not peer["catching_up"]

        wait_until(lambda: all(map(is_whole, self.apis.values())))

    def journal(self, name):
        with closing(sqlite3.connect(self.folder / name / "journal.sqlite")) as connection:
            return {text for (text,) in connection.execute("SELECT json FROM entries")}

    def _run(self, name, command, *flags):
        self._starts += 1
        log, state = self.folder / f"{name}.{self._starts}.log", self.folder / name
        started = self._stack.enter_context(
            running(log, command, self._scenario, "--state", state, *flags)
        )
        self._stack.callback(started.process.kill)  # it may be frozen
        return started


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    with ExitStack() as stack:
        yield Fleet(tmp_path_factory.mktemp("brokers"), stack)


@pytest.mark.parametrize("fault", [signal.SIGKILL, signal.SIGSTOP], ids=["kill", "freeze"])
@pytest.mark.parametrize("victim", BROKERS)
def test_losing_either_broker_delays_no_call_by_over_5_s(fleet, victim, fault, record_property):
    (other,) = set(BROKERS) - {victim}
    survivor, sent_s = fleet.apis[other], {}
    fleet.wait_until_whole()

    def send(name, first, x):
        name = f"{victim} {fault.name} {name}"
        sent_s[name] = time.time()
        body = {"id": name, "lat": 0.012, "lon": x * 0.002}
        ApiClient(fleet.urls(first)).ask("POST", "calls", body=body)

    send("acknowledged", victim, 2)
    fleet.signal(victim, fault)
    send("to the victim", victim, 6)
    send("to the survivor", other, 10)
    for name in sent_s:
        call = wait_until(lambda name=name: (found := survivor.call(name))["unit"] and found)
        delay_s = call["dispatched_s"] - sent_s[name] - HANDLING_S
        record_property(name, delay_s)
        assert delay_s < 5, name
    for name in sent_s:
        survivor.ask("POST", f"/api/calls/{name}/cancel")

    if fault == signal.SIGKILL:
        fleet.brokers[victim].wait()
        shutil.rmtree(fleet.folder / victim)
        fleet.start(victim)
    else:
        fleet.signal(victim, signal.SIGCONT)
    fleet.wait_until_whole()
    wait_until(lambda: fleet.journal(victim) == fleet.journal(other))
    for name in sent_s:
        assert fleet.apis[victim].call(name) == survivor.call(name)
        assert survivor.call(name)["state"] == "cancelled"
        assert f"to call {name}" in fleet.brokers[other].output
    wait_until(lambda: not any(unit["call"] for unit in survivor.get("/api/units")))


def test_call_and_status_take_both_and_the_check_notices_a_missing_broker(fleet, capsys):
    fleet.wait_until_whole()
    urls = fleet.urls("broker")
    wait_until(lambda: run("status", "--url", urls, "--check") == 0)  # links may still be forming
    assert "No problems." in capsys.readouterr().out
    assert fleet.brokers["broker"].stop() == 0
    run("call", 0.004, 0.004, "--id", "by hand", "--url", urls)
    run("call", "--id", "by hand", "--cancel", "--url", urls)
    assert "is cancelled" in capsys.readouterr().out
    wait_until(lambda: not fleet.apis["broker-2"].get("/api/status")["peers"][0]["in_reach"])
    assert run("status", "--url", urls, "--check", "--json") == 1
    first, second = json.loads(capsys.readouterr().out)["problems"]
    assert first == "broker-2 cannot reach broker."
    assert second.startswith(f"No broker answers at {fleet.apis['broker'].url}")
    fleet.start("broker")


def test_call_tells_the_other_brokers_if_the_first_has_no_unit_for_it(fleet, tmp_path):
    fleet.wait_until_whole()
    with ExitStack() as stack:
        bind, http = reserve_address(stack), reserve_address(stack)
        flags = "--state", tmp_path / "state", "--bind", bind, "--http", http
        stack.enter_context(running(tmp_path / "log", "broker", fleet._scenario, *flags))
        cut_off, whole = Api(f"http://{http}"), fleet.apis["broker"]
        wait_until(lambda: cut_off.get("/api/status"))
        assert run("call", 0.02, 0.02, "--id", "stranded", "--url", f"{http},{whole.url}") == 0
        assert cut_off.call("stranded")["unit"] is None
        assert wait_until(lambda: whole.call("stranded")["unit"])
        run("call", "--id", "stranded", "--cancel", "--url", whole.url)


def test_deployed_brokers_share_calls_under_keys_and_the_check_names_absent_units(tmp_path, capsys):
    def check():
        code = run("status", "--check", "--json", "--url", f"{http},{second}", *token)
        return code, json.loads(capsys.readouterr().out or "{}").get("problems")

    with ExitStack() as stack:
        hosts = {name: reserve_address(stack) for name in [*BROKERS, "A", "B"]}
        http, second = reserve_address(stack), reserve_address(stack)
        folder = deploy(write_scenario(tmp_path, {"A": 0, "B": 63}), hosts, "--http", http)
        capsys.readouterr()
        token = "--token-file", folder / "bundles" / "broker" / "http.token"
        stack.enter_context(running_bundle(folder, "broker-2", "--http", second))
        first = stack.enter_context(running_bundle(folder, "broker"))
        stack.enter_context(running_bundle(folder, "A"))
        absent = [f"{name} cannot reach 1 of 2 units: B." for name in BROKERS]
        wait_until(lambda: check() == (1, absent))
        assert run("call", *town().position(9), "--id", "shared", "--url", http, *token) == 0
        os.killpg(first.pid, signal.SIGKILL)
        assert run("call", "--id", "shared", "--url", second, *token) == 0


@pytest.mark.parametrize(
    ("victim", "fault"), [("broker", signal.SIGSTOP), ("broker-2", signal.SIGKILL)]
)
def test_a_replay_goes_on_without_either_broker(tmp_path, victim, fault):
    scenario = town_scenario(tmp_path / "town")
    with running_swarm(tmp_path, scenario, "--brokers", 2, "--calls", 8, "--speed", 1000) as swarm:
        assert set(swarm.pids) == {*BROKERS, "U1", "U2", "U3"}
        wait_until(lambda: swarm.get("/api/status")["calls"])
        os.kill(swarm.pids[victim], fault)
        assert swarm.command.wait() == 0
    with (swarm.out / "calls.csv").open() as file:
        served = [row["id"] for row in csv.DictReader(file) if row["cleared_s"]]
    assert served == [f"c{number}" for number in range(1, 9)]
    survivor = next(name for name in BROKERS if name != victim)
    assert "has reached call c8" in (swarm.out / "logs" / f"{survivor}.log").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("broker --name hq", "brokers are named broker, broker-2"),
        ("broker --peer broker=127.0.0.1:1", "which is this broker"),
        ("broker --peer 127.0.0.1:1 --calls 3", "the same --run"),
        ("broker --run trial", "Real time is all one run"),
        ("broker --keep-days 0", "from 1 to"),
        ("broker --keep-days nan", "from 1 to"),
        ("agent --broker 127.0.0.1:1,127.0.0.1:1", "twice"),
        ("agent --broker 127.0.0.1:1,", "is not an address"),
        ("swarm --brokers 10", "from 1 to 9 brokers"),
    ],
)
def test_a_mistaken_flag_is_named(arguments, message, capsys):
    assert run(*arguments.split()) == 2
    assert message in capsys.readouterr().err
