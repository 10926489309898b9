"""A dispatcher's commands, against a swarm of real processes."""

import json
import os
import re
import socket
from functools import partial

import pytest
import requests

from ambuswarm.records.folder import read_run
from support.fleets import run, town, write_scenario
from support.processes import running, running_swarm, wait_until

TYPES = """
[positioning]
enabled = false
[[unit_types]]
name = "ALS"
[[unit_types]]
name = "engine"
transports = false
"""


@pytest.fixture
def say(capsys, monkeypatch):
    """Runs a command, and returns all that it printed."""
    monkeypatch.setenv("COLUMNS", "200")

    def say(*words, code=0):
        capsys.readouterr()
        got, printed = run(*words), capsys.readouterr()
        assert got == code, printed
        return printed.out + printed.err

    return say


def test_a_shift_at_the_terminal(tmp_path, say, monkeypatch):
    scenario = write_scenario(tmp_path, {"A": 0, "B": 63, "E": 7}, more=TYPES)
    fleet = "unit,station,type\nA,place 0,ALS\nB,place 63,ALS\nE,place 7,engine\n"
    (tmp_path / "fleet.csv").write_text(fleet)
    with running_swarm(tmp_path, scenario, "--calls", 0, "--speed", 0.1, "--brokers", 2) as swarm:
        monkeypatch.setenv("AMBUSWARM_URL", swarm.url)
        say("call", *town().position(18), "--id", "c", "--address", "1 Elm St", "--needs", "als")
        wait_until(lambda: swarm.call("c")["unit"] == "A")
        assert "Address: 1 Elm St" in say("call", "--id", "c", "--needs", "ALS,engine")
        wait_until(lambda: "E (engine) due in" in say("call", "--id", "c"))
        say("call", "--id", "c", "--assign", "B")
        wait_until(lambda: "B is held to call c." in say("call", "--id", "c"))

        say("unit", "A", "--out-of-service")
        wait_until(lambda: say("unit", "A").startswith("A: out of service."))
        run("call", "--id", "c", "--assign", "A")
        wait_until(lambda: "A cannot be held to call c" in say("alerts"))
        assert "Acknowledged by local" in say("alerts", "--acknowledge", "all")
        say("unit", "A", "--in-service", "--post", "{},{}".format(*town().position(9)))
        assert "Did you mean 'place 63'" in say("unit", "A", "--post", "plaec 63", code=2)

        say("closure", "add", "--box", "20.009,10.009,20.011,10.011", "--id", "x", "--minutes", 30)
        assert "place 35 is on diversion until 12.0 h" in say("diversion", "add", "place 35")
        shown = say("status")
        for words in ("engine", "Closure x", "on diversion", "A keeps to its post", "ALERT"):
            assert words in shown

        story = say("explain", swarm.out, "c")
        for words in ("its auction for engine", "local took unit A out of service", "area around"):
            assert words in story
        assert "has no call 'd'" in say("explain", swarm.out, "d", code=2)
        assert "still running" in say("replay", swarm.out, code=2)
        assert say("closure", "lift", "x") == "No road is closed.\n"
        assert say("diversion", "lift", "place 35") == say("diversion", "list")

        (peer,) = swarm.get("/api/status")["peers"]
        with requests.Session() as session:
            session.trust_env = False
            answer = session.get(f"{peer['url']}/api/board", headers={"Origin": swarm.url})
        assert answer.headers["Access-Control-Allow-Origin"] == swarm.url
        assert answer.json()["queue"][0]["address"] == "1 Elm St"

    stored = say("explain", swarm.out, "c")
    assert set(story.splitlines()[1:-4]) <= set(stored.splitlines())
    assert "local lifted the closure of the area around" in stored
    verbs = [action.verb for action in read_run(swarm.out).actions if action.verb != "acknowledged"]
    assert " ".join(verbs) == "took changed assigned took assigned put sent set set lifted lifted"
    assert not any(b"Elm St" in path.read_bytes() for path in swarm.out.rglob("*.*"))


def test_a_call_is_corrected_and_found_at_the_terminal(tmp_path, say, monkeypatch):
    scenario = write_scenario(tmp_path, {"A": 0}, more="[positioning]\nenabled = false")
    with running_swarm(tmp_path, scenario, "--calls", 0, "--speed", 1) as swarm:
        monkeypatch.setenv("AMBUSWARM_URL", swarm.url)
        notes = "ж" * 2800
        said = say("call", *town().position(0), "--address", "1 Elm St", "--notes", notes)
        assert "on one disk only" in said
        call_id = re.match(r"Call (\w{4}-\w{4}) ", said)[1]
        assert swarm.call(call_id)["notes"] == notes
        wait_until(lambda: swarm.call(call_id)["state"] == "reached")

        change = partial(say, "call", "--id", call_id)
        assert "add --move-to" in change("--address", "2 Oak St")
        change("--move-to", "{},{}".format(*town().position(63)))
        wait_until(lambda: "has A on its way" in change())
        assert "Notes: Dog (local)" in change("--add-note", "Dog")
        assert "has not said" not in change("--undo-arrival", "A")  # the move has undone it
        assert "Hospital: place 35." in say("unit", "A", "--hospital", "place 35")
        assert "simulated" in say("status")
        assert "Every hospital is on diversion" in say("diversion", "add", "place 35")
        change("--cancel")

        assert re.search(f"{call_id} .*cancelled .*2 Oak St", say("call", "--find", "OAK"))
        assert say("call", "--find", "oak", "--until", "2001-01-01") == "No call matches.\n"
        assert "not a time such as" in say("call", "--since", "noon", code=2)
        assert "go with --id" in say("call", "--add-note", "Dog", code=2)
        story = say("explain", swarm.out, call_id)
        assert re.search(r"came in at \d\d:\d\d:\d\d UTC on 20", story)
        assert "Elm St" not in story
        assert '"2 Oak St", in place of "1 Elm St"' in say(
            "explain", swarm.out, call_id, "--private"
        )
    written = [path.read_bytes() for path in (*swarm.out.rglob("*.*"), tmp_path / "swarm.log")]
    assert not any(word in text for text in written for word in (b"Elm St", b"Oak St", b"Dog"))


def test_tokens_are_made_used_and_revoked_and_stay_out_of_the_log(tmp_path, say, monkeypatch):
    scenario, state, own = write_scenario(tmp_path, {"A": 0}), tmp_path / "state", tmp_path / "own"
    state.mkdir()
    own.write_text(admin := "correct-horse-battery")
    own.chmod(0o644)
    token = say("tokens", "add", state, "Desk 1", "--role", "dispatch").split()[0]
    flags = "broker", scenario, "--state", state, "--bind", 0, "--http", 0
    with running(tmp_path / "refused.log", *flags) as broker:
        assert (broker.wait(), "Give --token-file" in broker.output) == (2, True)

    with running(tmp_path / "broker.log", *flags, "--token-file", own) as broker:
        url, port = broker.wait_for(r"http://127\.0\.0\.1:(\d+)").group(0, 1)
        monkeypatch.setenv("AMBUSWARM_URL", url)
        monkeypatch.setenv("AMBUSWARM_TOKEN", token)
        json.loads(say("call", *town().position(18), "--id", "c", "--json"))
        for _ in range(3):
            with socket.create_connection(("127.0.0.1", int(port))) as client:
                client.sendall(
                    f"GET / HTTP/1.1\r\nAuthorization: Bearer {token}\r\r\n\r\n".encode()
                )
                assert b" 400 " in client.recv(100)
        assert "Desk 1 took call c" in say("explain", state, "c")
        assert "dispatch" in say("tokens", "list", state)
        say("tokens", "revoke", state, "Desk 1")
        assert "does not know the one that was sent" in say("status", code=2)

    assert say("journal", "actions", state).endswith("Z Desk 1 took call c at priority 1.\n")
    assert f"chmod 600 {os.fspath(own)}" in broker.output
    assert broker.output.count("malformed HTTP request") == 1
    assert not any(words in broker.output for words in (token, admin, "Traceback"))
