import json
from dataclasses import fields

import pytest

from ambuswarm.launch.cli import main
from ambuswarm.records.folder import read_run
from ambuswarm.study.policies import POLICIES
from ambuswarm.study.simulation.faults import Faults
from support.policies import write_scenario

CALL_FILE = "id,time,lat,lon,priority\na,2024-01-01T08:00,0.01,10.01,1\nb,2024-01-01T09:00,0,10,1\n"


@pytest.fixture
def run(tmp_path, capsys):
    write_scenario(tmp_path)

    def command(name, *flags, out="out"):
        with pytest.raises(SystemExit) as exit_:
            main([name, str(tmp_path / "scenario.toml"), "--out", str(tmp_path / out), *flags])
        return exit_.value.code, *capsys.readouterr()

    return command


def test_simulate_runs_the_swarm_with_a_flag_for_each_fault(run, tmp_path):
    flags = [f"--{field.name.replace('_', '-')}=0.05" for field in fields(Faults)]
    code, printed, _ = run("simulate", "--calls", "8", *flags)
    stored = read_run(tmp_path / "out")
    assert (code, stored.summary["policy"], stored.summary["served"]) == (0, "swarm", 8)
    assert set(stored.manifest.settings["faults"].values()) == {0.05}
    assert {story.call for story in stored.stories} == {entry.call.id for entry in stored.calls}
    assert "Mean response" in printed


def test_a_seed_fixes_generated_calls_and_there_are_as_many_as_asked(run):
    first, again, other = (
        json.loads(run("simulate", "--policy=nearest", "--calls=45", "--json", "--seed", seed)[1])
        for seed in "112"
    )
    assert first["calls"] == 45
    assert first == again != other


def test_a_call_file_is_used_unless_calls_are_to_be_generated(run, tmp_path):
    (tmp_path / "log.csv").write_text(CALL_FILE)
    scenario = tmp_path / "scenario.toml"
    scenario.write_text(scenario.read_text().replace("count = 30", "file = 'log.csv'"))
    flags = ["--policy=nearest", "--calls=9", "--json"]
    _, printed, notes = run("simulate", *flags)
    assert json.loads(printed)["calls"] == 2
    assert "--generate" in notes
    assert json.loads(run("simulate", *flags, "--generate")[1])["calls"] == 9


def test_a_run_counts_the_faults_that_it_met(run, tmp_path):
    printed = run("simulate", "--calls=9", "--crashes-per-day=200")[1]
    crashes = json.loads((tmp_path / "out/summary.json").read_text())["counters"]["crashes"]
    assert f"Faults: crashes {crashes}." in printed


def test_compare_prints_its_conclusion_and_writes_its_files(run, tmp_path):
    flags = ["--policy=reassign", "--replications=1", "--calls=9", "--units=2,3", "--workers=1"]
    code, printed, _ = run("compare", *flags)
    assert code == 0
    assert "Usual demand, 2 units" in printed
    assert "With reassign, the mean response is" in printed
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert written >= {"report.html", "comparison.csv", "comparison.json", "runs.csv"}
    assert "already finished in" in run("compare", *flags)[2]


def test_compare_takes_a_flag_for_each_fault_and_sweeps_delay(run):
    flags = [f"--{field.name.replace('_', '-')}=0.05" for field in fields(Faults)]
    small = ["--policy=swarm", "--replications=1", "--calls=3", "--warm-up-calls=0", "--workers=1"]
    content = json.loads(run("compare", *small, *flags, "--delay-ms=300,600", "--json")[1])
    assert set(content["faults"].values()) == {0.05}
    assert {row["delay_ms"] for row in content["runs"]} == {0.05, 300, 600}


def test_compare_leaves_a_calibrations_folder_alone(run, tmp_path):
    (out := tmp_path / "out").mkdir()
    files = {"validation.json": '{"version": 1}', "report.html": "The fit is good."}
    for name, text in files.items():
        (out / name).write_text(text)
    code, _, errors = run("compare", "--policy=reassign")
    assert (code, "holds a calibration" in " ".join(errors.split())) == (2, True)
    assert {path.name: path.read_text() for path in out.iterdir()} == files


def test_compare_lists_every_policy(run):
    printed = run("compare", "--list")[1]
    assert all(f"  {name} " in printed for name in ["swarm", *POLICIES])


@pytest.mark.parametrize(
    ("arguments", "out", "message"),
    [
        (["simulate", "--policy=best"], "out", "no policy 'best'"),
        (["simulate", "--loss=2"], "out", "loss must be from 0"),
        (["simulate", "--policy=nearest", "--loss=0.1"], "out", "only to the swarm"),
        (["simulate"], "fleet.csv", "is a file"),
        (["compare"], "fleet.csv", "is a file"),
        (["compare", "--load=1;2"], "out", "--load takes numbers"),
        (["compare", "--units=2.5"], "out", "--units takes whole numbers"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(run, arguments, out, message):
    code, printed, errors = run(*arguments, out=out)
    assert (code, printed) == (2, "")
    assert message in errors.splitlines()[-1]


def test_explain_tells_a_stored_calls_story_and_names_a_call_that_is_not_there(
    run, tmp_path, capsys
):
    def explain(call):
        with pytest.raises(SystemExit) as exit_:
            main(["explain", str(tmp_path / "out"), call])
        return exit_.value.code, *capsys.readouterr()

    run("simulate", "--calls", "3")
    first = read_run(tmp_path / "out").calls[0]
    code, printed, _ = explain(first.call.id)
    assert code == 0
    assert f"{first.unit} won" in printed
    assert f"{first.unit} reached the patient" in printed
    for path in (tmp_path / "out").glob("*.csv"):  # as the first release could store it
        path.write_text(path.read_text("utf-8").replace(first.unit, "A\x9b31m"), "utf-8")
    assert r"A\x9b31m reached the patient" in explain(first.call.id)[1]
    code, _, error = explain("[bold]nobody")
    assert code != 0
    assert "[bold]nobody" in error


def test_the_what_if_flags_equal_a_file_that_says_the_same(run, tmp_path):
    (tmp_path / "variant.toml").write_text(
        """extends = "scenario.toml"
        service.transport_share = 0.5
        demand.scale = 1.25
        stations = [{name = "SW", closed = true}, {name = "Mid", lat = 0.01, lon = 10.015}]
        hospitals = [{name = "General", closed = true}, {name = "New", lat = 0, lon = 10}]
        units = [{remove = 1}, {add = 2, station = "Mid", shifts = "22:00-06:00"}]
        closures = [{box = [10.009, 0.009, 10.011, 0.011]}]
        """
    )
    flags = ["--set=service.transport_share=0.5", "--scale-demand=+25%", "--close-station=SW"]
    flags += [
        "--add-station=Mid@0.01,10.015",
        "--close-hospital=General",
        "--add-hospital=New@0,10",
    ]
    flags += ["--remove-units=1", "--add-units=2", "--shifts=22:00-06:00"]
    flags += ["--close-road=10.009,0.009,10.011,0.011", "--json", "--workers=1", "--calls=30"]
    code, printed, _ = run("compare", str(tmp_path / "variant.toml"), "--replications=1", *flags)
    found = json.loads(printed)
    assert (code, found["scenarios"][:2]) == (0, ["Gridtown", "variant"])
    assert found["scenarios"][2].startswith("SW closed; Mid at 0.01,10.015;")
    base, by_file, by_flags = (row | {"scenario": ""} for row in found["runs"])
    assert base != by_file == by_flags
    assert by_file["calls"] > 30


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--close-station=Nowhere", "--close-station: there is no station 'Nowhere'"),
        ("--add-station=Mid", "NAME@LAT,LON"),
        ("--scale-demand=10%", "a change such as +10%"),
        ("--scale-demand=nan", "--scale-demand"),
        ("--shifts=22-6", "--add-units"),
        ("--set=service", "KEY=VALUE"),
        ("--margin-s=0", "above 0"),
    ],
)
def test_a_bad_what_if_flag_is_named(run, flag, message):
    code, _, errors = run("compare", flag)
    assert code == 2
    assert message in errors
