import json

import osmnx
import pytest

from ambuswarm.launch.cli import main
from ambuswarm.maps.store import open_map
from support.osm import block


@pytest.fixture
def run(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["map", *map(str, arguments)])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def source(tmp_path):
    town = block().road((50, 0), (50, 2))
    town.node((1, 1), amenity="hospital", name="[bold]General :smile:")
    return town.write(tmp_path)


def test_build_then_info(run, source, tmp_path):
    out = tmp_path / "built" / "town.ambumap"
    code, _, notes = run(
        "build", source, "--out", out, "--speed", "residential=20", "--no-maxspeed"
    )
    assert code == 0
    assert "Dropped 0.2 km" in notes
    facts = json.loads(run("info", out, "--json")[1])
    assert (facts["vertices"], facts["edges"], facts["use_maxspeed"]) == (3, 6, False)
    assert facts["speeds_kmh"]["residential"] == 20
    assert facts["content_hash"] == open_map(out).graph.content_hash
    assert "[bold]General :smile:" in run("info", out)[1]


def test_export(run, source, tmp_path):
    assert run("export", source, "--out", tmp_path / "town.graphml")[0] == 0
    exported = osmnx.load_graphml(tmp_path / "town.graphml")
    assert exported.size("length") == pytest.approx(2 * 1122, abs=1)


@pytest.mark.parametrize("command", ["build", "export"])
def test_a_bad_source_gives_one_message_and_leaves_the_output_alone(run, source, tmp_path, command):
    out = tmp_path / "earlier"
    out.write_text("an earlier map")
    source.write_bytes(source.read_bytes()[:-20])
    code, printed, message = run(command, source, "--out", out)
    assert (code, printed, message.count("\n")) == (2, "", 1)
    assert "is truncated" in message
    assert sorted(tmp_path.iterdir()) == [out, source]
    assert out.read_text() == "an earlier map"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("town.osm --out town.osm", "--out names the source"),
        ("town.osm --out .", "is a folder"),
        ("town.osm --out a --speed 50", "--speed takes CLASS=KMH"),
        ("town.osm --out a --box -9,1,-8,2", "cut to -9.0,1.0,-8.0,2.0"),
        ("--refersh town.osm --out a", "no option '--refersh'"),
        ("-9,1,-8 --out a", "is not a box"),
    ],
)
def test_bad_arguments(run, source, monkeypatch, arguments, message):
    monkeypatch.chdir(source.parent)
    code, _, printed = run("build", *arguments.split())
    assert code == 2
    assert message in printed
    assert list(source.parent.iterdir()) == [source]
