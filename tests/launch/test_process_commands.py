"""`agent`, `broker`, `call` and `status`, each on its own."""

import json
import subprocess
import sys

import pytest

from ambuswarm.launch.cli import main
from ambuswarm.records.folder import read_run
from ambuswarm.scenario.kit import open_kit, write_broker_kit, write_unit_kit
from ambuswarm.study.cities import open_city
from support.live import vacant_address
from support.processes import Api, running, town_scenario, wait_until

TOKEN = "correct-horse-battery"


@pytest.fixture(scope="module")
def town(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town")
    city = open_city(town_scenario(folder))
    write_unit_kit(folder / "U1", city, city.fleet[0])
    write_broker_kit(folder / "broker", city, calls=city.calls[:2])
    return folder


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ambuswarm.runtime.logs.start_logging", lambda *_, **__: None)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        output = capsys.readouterr()
        return stop.value.code, output.out + output.err

    return run


def test_a_unit_and_a_broker_from_variables_take_calls_from_the_terminal(town, tmp_path, command):
    (tmp_path / "token").write_text(TOKEN)
    with (
        vacant_address() as address,
        running(
            tmp_path / "unit.log",
            "agent",
            AMBUSWARM_KIT=str(town / "U1"),
            AMBUSWARM_BROKER=address.replace("127.0.0.1", "localhost"),
            AMBUSWARM_ADVERTISE="localhost",
            AMBUSWARM_LOG_FORMAT="json",
        ) as unit,
    ):
        unit.wait_for("Waiting for the broker")
        options = ["--bind", address, "--http", 0, "--speed", 0.01, "--out", tmp_path / "run"]
        with running(
            tmp_path / "broker.log", "broker", town, *options, AMBUSWARM_TOKEN=TOKEN
        ) as broker:
            url = broker.wait_for(r"http://\S+")[0]
            access = ["--url", url, "--token-file", "token"]
            assert Api(url).get("/health") == {"status": "ok"}
            assert "needs its token" in command("status", "--url", url)[1]

            code, text = command("call", "-0.001,", "0.02", "--id", "c 1", "--json", *access)
            assert (code, json.loads(text)["lat"]) == (0, -0.001)
            wait_until(lambda: "has U1 on its way" in command("call", "--id", "c 1", *access)[1])
            assert "(priority 3)" in command("call", "--id", "c 1", "--priority", 3, *access)[1]
            text = command("status", *access)[1]
            assert "1 of 3 connected" in text
            assert ["c", "1", "3", "assigned", "U1"] in [
                row.split()[:5] for row in text.split("\n")
            ]
            assert "is cancelled" in command("call", "--id", "c 1", "--cancel", *access)[1]
            assert command("call", 1, 1, *access)[0] == 2

            assert unit.stop() == 0
            wait_until(lambda: "off duty" in command("status", *access)[1])
            assert broker.stop() == 0
        code, text = command("call", 0, 0, "--id", "late", "--url", address)
        assert (code, "No broker answers" in text, "--id late" in text) == (2, True, True)
    lines = [json.loads(line) for line in unit.output.splitlines()]
    assert {"event": "state", "state": "responding", "call": "c 1"}.items() <= next(
        line for line in lines if line.get("call")
    ).items()
    assert (tmp_path / "ambuswarm-state" / "U1" / "unit.sqlite").is_file()
    assert read_run(tmp_path / "run").summary["cancelled"] == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["agent", "{town}"], "--unit: U1, U2, U3"),
        (["agent", "{town}", "--unit", "U9"], "also give --station"),
        (["agent", "{town}", "--unit", "U9", "--station", "S9"], "there are S1, S2, S3"),
        (["agent", "{town}", "--unit", "broker", "--station", "S1"], "cannot be the name"),
        (["agent", "{town}/U1", "--bind", "a:b"], "--bind: 'a:b' is not an address"),
        (["broker", "{town}/broker", "--calls", "3"], "has 2 calls"),
        (["broker", "{town}/U1"], "the kit of a unit"),
        (["broker", "{town}/broker", "--speed", "nan"], "speed must be"),
        (["broker", "{town}/broker", "--wait-for", "1"], "goes with --calls"),
        (["swarm", "{town}", "--speed", "0"], "speed must be"),
        (["call", "1"], "Give a latitude"),
        (["call", "1,5", "2,5"], "decimal points"),
        (["call", "1", "2", "--prority", "1"], "no option --prority"),
        (["call", "--cancel"], "--id ID --cancel"),
        (["status", "--url", "ftp://x"], "is not a URL"),
    ],
)
def test_bad_input_is_named(town, command, arguments, cause, monkeypatch):
    with vacant_address() as address:
        for variable in ("URL", "BROKER"):
            monkeypatch.setenv(f"AMBUSWARM_{variable}", address)
        for variable in ("BIND", "HTTP"):
            monkeypatch.setenv(f"AMBUSWARM_{variable}", "0")
        code, text = command(*(argument.format(town=town) for argument in arguments))
    assert code == 2
    assert cause in text


def test_a_units_kit_tells_nothing_of_the_fleet_or_the_calls(town):
    kit = open_kit(town / "U1")
    assert ([spec.id for spec in kit.units], kit.calls) == (["U1"], ())


def test_an_agent_imports_nothing_heavy():
    script = (
        "import sys, ambuswarm.launch.commands.agent; "
        "import ambuswarm.agents.shell.process, "
        "ambuswarm.scenario.kit, ambuswarm.runtime.supervision; print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    heavy = {
        "aiohttp",
        "importlib.metadata",
        "pydantic",
        "networkx",
        "osmnx",
        "pandas",
        "rich",
        "scipy",
        "unittest",
    }
    assert "zmq" in loaded
    assert not (heavy | {"ambuswarm.broker", "ambuswarm.study"}) & set(loaded)
