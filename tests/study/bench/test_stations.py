import json

import typer
from typer.testing import CliRunner

from ambuswarm.launch.commands.bench.stations import stations
from support.policies import write_scenario


def bench(scenario, out, *flags):
    app = typer.Typer()
    app.command()(stations)
    result = CliRunner().invoke(app, [str(scenario), "--out", str(out), *flags])
    assert result.exit_code == 0, result.output
    return json.loads((out / "stations.json").read_text())["cases"]


def test_every_case_has_five_distinct_periods_and_is_solved_exactly(tmp_path):
    cases = bench(write_scenario(tmp_path), tmp_path / "out", "--stations", "3")
    assert [(case["periods"], case["stations"], case["gap"]) for case in cases] == [(5, 3, 0)] * 4


def test_a_case_with_no_plan_is_left_out(tmp_path):
    scenario = write_scenario(tmp_path, more="[service]\nturnout_s = 600\n")
    assert [case["case"] for case in bench(scenario, tmp_path / "out")] == [
        "87 zones",
        "forecast",
        "calls",
    ]
