import json

import typer
from typer.testing import CliRunner

from ambuswarm.launch.commands.bench.maps import maps
from support.osm import Extract


def test_both_readers_are_measured_on_the_same_file(tmp_path):
    source = Extract().road((0, 0), (0, 1), (0, 2)).write(tmp_path)
    app = typer.Typer()
    app.command()(maps)
    result = CliRunner().invoke(app, [str(source), "--out", str(tmp_path), "--repeats", "1"])
    assert result.exit_code == 0
    (row,) = json.loads((tmp_path / "maps.json").read_text())
    for cost in (row["ambuswarm"], row["osmnx"]):
        assert (cost["vertices"], cost["edges"]) == (2, 2)
        assert cost["peak_mb"] > 20
    assert row["speed_up"] == row["osmnx"]["seconds"] / row["ambuswarm"]["seconds"]
