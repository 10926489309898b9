"""`swarm` with real processes: from start to results, and under signals."""

import csv
import json
import os
import signal

import psutil
import pytest

from ambuswarm.records.folder import read_run
from support.processes import is_alive, running, running_swarm, town_scenario, wait_until


def rows_of(swarm):
    with (swarm.out / "calls.csv").open() as file:
        return list(csv.DictReader(file))


def descendants(command):
    return [child.pid for child in psutil.Process(command.process.pid).children(recursive=True)]


def test_it_serves_its_calls_writes_the_run_and_leaves_nothing_behind(tmp_path):
    scenario = town_scenario(tmp_path / "town")
    with running_swarm(tmp_path, scenario, "--calls", 4, "--speed", 1000) as swarm:
        pids, family = swarm.pids, descendants(swarm.command)
        assert swarm.command.wait() == 0
    assert set(pids) == {"broker", "U1", "U2", "U3"}
    assert len(set(pids.values())) == 4
    assert set(pids.values()) <= set(family)
    assert not any(map(is_alive, family))
    assert not list(tmp_path.glob("ambuswarm-*"))
    rows = rows_of(swarm)
    assert [row["id"] for row in rows] == ["c1", "c2", "c3", "c4"]
    for row in rows:
        times_s = [float(row[f"{step}_s"]) for step in ("received", "dispatched", "arrived")]
        assert times_s == sorted(times_s)
        assert float(row["cleared_s"]) >= times_s[-1] + 199.99
    run = read_run(swarm.out)
    assert (run.summary["served"], run.summary["counters"]["restarts"]) == (4, 0)
    assert run.summary["messages"] > 0
    assert {story.call for story in run.stories} == {"c1", "c2", "c3", "c4"}
    assert "Mean response" in swarm.command.output


def test_no_call_is_lost_to_signals_and_ctrl_c_keeps_the_results(tmp_path):
    """Time all but stands, so that no unit gets to a call before the test has done with it."""
    scenario = town_scenario(tmp_path / "town", extra="dispatch.order_patience_s = 0\n")

    def unit_of(name, but=None):
        return wait_until(lambda: (unit := swarm.call(name)["unit"]) != but and unit)

    def send(name, number):
        pid = swarm.pids[name]
        os.kill(pid, number)
        return pid

    def fleet_is_whole():
        wait_until(lambda: swarm.get("/api/status")["units_connected"] == 3)

    with running_swarm(tmp_path, scenario, "--calls", 0, "--speed", 0.01) as swarm:
        swarm.submit("first", 4, 3)
        killed = unit_of("first")
        swarm.ask("POST", f"/api/units/{killed}/kill")
        stopped = unit_of("first", but=killed)
        assert swarm.get("/api/status")["killed"] == [killed]
        wait_until(lambda: killed not in swarm.pids)  # a takeover may be quicker than the reaping

        pid = send(stopped, signal.SIGSTOP)
        last = unit_of("first", but=stopped)
        assert last != killed
        os.kill(pid, signal.SIGCONT)
        swarm.ask("POST", f"/api/units/{killed}/revive")
        fleet_is_whole()

        swarm.submit("second", 8, 8)
        pid = send("broker", signal.SIGKILL)
        wait_until(lambda: swarm.pids.get("broker", pid) != pid)
        unit_of("second")

        def one_unit_each():
            orders = [unit["call"] for unit in swarm.get("/api/units")]
            return sorted(filter(None, orders)) == ["first", "second"]

        wait_until(one_unit_each)
        family = descendants(swarm.command)
        send("U1", signal.SIGSTOP)
        swarm.command.process.send_signal(signal.SIGINT)
        assert swarm.command.stop(signal.SIGINT) == 0
    assert not any(map(is_alive, family))
    assert [(row["id"], bool(row["unit"])) for row in rows_of(swarm)] == [
        ("first", True),
        ("second", True),
    ]


def test_calls_are_served_once_though_their_host_their_unit_and_the_broker_die(tmp_path):
    scenario = town_scenario(tmp_path / "town", units=2)
    with running_swarm(tmp_path, scenario, "--calls", 0, "--speed", 200) as swarm:
        names = [f"c{number}" for number in range(5)]
        for number, name in enumerate(names):
            swarm.submit(name, 2 * number, 5, on_scene_s=100, handover_s=None)

        def host_of_a_waiting_call():
            calls = swarm.get("/api/calls")
            waiting = {call["id"] for call in calls if call["state"] == "waiting"}
            return next((u["id"] for u in swarm.get("/api/units") if waiting & {*u["holds"]}), None)

        host, before = wait_until(host_of_a_waiting_call), swarm.pids
        for name in (host, "broker"):
            os.kill(before[name], signal.SIGKILL)
        wait_until(lambda: {call["state"] for call in swarm.get("/api/calls")} == {"cleared"})
        assert swarm.pids["broker"] != before["broker"]
        wait_until(lambda: swarm.pids.get(host, before[host]) != before[host])
    assert [row["id"] for row in rows_of(swarm) if row["cleared_s"]] == names


def test_ctrl_c_during_start_up_leaves_an_empty_run(tmp_path):
    options = ["--http-port", 0, "--speed", 1, "--out", tmp_path / "run"]
    scenario = town_scenario(tmp_path / "town")
    with running(tmp_path / "log", "swarm", scenario, *options, TMPDIR=str(tmp_path)) as command:
        family = wait_until(lambda: (tmp_path / "run" / "logs").is_dir() and descendants(command))
        assert command.stop(signal.SIGINT) == 130
    assert not any(map(is_alive, family))
    assert read_run(tmp_path / "run").summary["calls"] == 0
    assert "Traceback" not in command.output


def test_when_the_supervisor_is_killed_its_processes_follow(tmp_path):
    scenario = town_scenario(tmp_path / "town", units=2)
    with running(
        tmp_path / "log", "swarm", scenario, "--http-port", 0, "--speed", 1, TMPDIR=str(tmp_path)
    ) as command:
        command.wait_for("http://")
        family = descendants(command)
        os.kill(family[-1], signal.SIGSTOP)
        command.stop(signal.SIGKILL)
    assert len(family) == 4
    wait_until(lambda: not any(map(is_alive, family)))


@pytest.mark.realdata
def test_real_calls_of_san_francisco_are_all_served(tmp_path, real_data):
    scenario = real_data / "cities" / "san-francisco" / "scenario.toml"
    with running_swarm(tmp_path, scenario, "--calls", 3, "--speed", 2000) as swarm:
        assert len(swarm.pids) == 21
        assert swarm.command.wait() == 0
    assert json.loads((swarm.out / "summary.json").read_text())["served"] == 3
