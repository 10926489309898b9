import csv
import json
from itertools import combinations

import networkx as nx
import numpy as np
import pytest
from shapely.geometry import shape

from ambuswarm.study.cities import open_city
from ambuswarm.study.planning.fleet_study import plan_fleet
from ambuswarm.study.planning.results.folder import write_plan
from ambuswarm.study.planning.station_study import plan_stations
from ambuswarm.study.simulation.run import simulate
from support.policies import write_scenario
from support.tables import command
from support.towns import as_networkx


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "town").mkdir()
    return write_scenario(tmp_path / "town")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "plan"


@pytest.fixture
def plan(capsys, scenario, out):
    def run(kind, *flags):
        status, text, errors = command(
            capsys, "plan", kind, scenario, "--out", out, "--json", *flags
        )
        assert status == 0, errors
        assert json.loads(text) == json.loads((out / "plan.json").read_text())
        return json.loads(text)

    return run


def refusal(capsys, *arguments):
    status, text, errors = command(capsys, "plan", *arguments)
    assert (status, text, errors.count("Error: ")) == (2, "", 1)
    return errors


def features(path, kind):
    collection = json.loads(path.read_text())
    return [
        (shape(one["geometry"]), one["properties"])
        for one in collection["features"]
        if one["properties"]["kind"] == kind
    ]


def drives_s(graph):
    return nx.floyd_warshall_numpy(as_networkx(graph), range(graph.vertex_count)) / 1000


def share_within(record, within_s):
    return np.mean([c.arrived_s - c.call.received_s <= within_s for c in record.calls])


def test_a_station_plan_is_the_optimum_and_a_scenario_that_runs(plan, scenario, out):
    found = plan("stations", "--stations", 3, "--keep", "sw", "--demand", "calls")
    before, after = open_city(scenario), open_city(out / "scenario.toml")
    times_s = drives_s(before.region.graph)[:, [call.vertex for call in before.calls]]
    kept = before.fleet[0].station
    sites = {call.vertex for call in before.calls} | {
        p.vertex for p in before.region.config.stations
    }
    least_s = min(times_s[[kept.vertex, *two]].min(axis=0).mean() for two in combinations(sites, 2))
    stations = after.region.config.stations

    assert times_s[[place.vertex for place in stations]].min(axis=0).mean() == pytest.approx(
        least_s
    )
    assert found["value"] == found["bound"] == pytest.approx(least_s)
    assert found["reach_of_calls"]["plan"]["mean_s"] == pytest.approx(least_s)
    assert after.fleet[0] == before.fleet[0]
    assert {unit.station for unit in after.fleet} == set(stations)
    assert after.calls == before.calls
    assert all(entry.cleared_s for entry in simulate(after, policy="nearest").calls)
    mapped = features(out / "plan.geojson", "station")
    assert [row["name"] for _, row in mapped] == [place.name for place in stations]
    assert np.allclose([(at.y, at.x) for at, _ in mapped], [(p.lat, p.lon) for p in stations])
    assert sorted(path.name for path in out.iterdir()) == found["files"]
    assert (out / "report.html").read_text().count("<figure") == 3


def test_the_planned_scenario_keeps_every_other_setting_and_moves_with_its_town(tmp_path, scenario):
    text = scenario.read_text().replace("per_day = 40\n", "start = 2025-03-01T06:00:00\n")
    scenario.write_text(
        text + "[service]\non_scene_s = { distribution = 'gamma', mean = 600, sd = 200 }\n"
        "[survival]\ntable = [[0, 1], [600, 0]]\n[positioning]\nposts = 'stations.csv'\n"
        "[[periods]]\nname = 'am'\nhours = '7-9'\nspeed_factors = 0.5\nweights = 'hospitals.csv'\n"
    )
    before = open_city(scenario)
    study = plan_stations(before, units=5, curves=False)
    write_plan(study, scenario.parent / "plan", scenario=scenario)
    after = open_city(scenario.parent.rename(tmp_path / "moved") / "plan" / "scenario.toml")
    assert len(after.fleet) == 5
    assert after.calls == before.calls
    for part in ("rules", "timetable", "posts", "hospitals"):
        assert getattr(after.region.config, part) == getattr(before.region.config, part)


def test_odd_names_and_shifts_survive_the_files_and_stay_text_in_the_report(plan, scenario, out):
    name = "=1+1 <script>$x$, é"
    sites = scenario.with_name("sites.csv")
    sites.write_text(f'name,lat,lon\n"{name}",0.01,10.015\nSW,0.025,10.0\n', encoding="utf-8")
    scenario.with_name("fleet.csv").write_text("unit,station,shifts\nA,SW,22:00-06:00\nB,NE,\n")
    found = plan("stations", "--candidates", sites, "--keep-all", "--stations", 9, "--no-curves")
    after = open_city(out / "scenario.toml")
    names = [place.name for place in after.region.config.stations]
    assert names == ["SW", "NE", "NW", "SE", name, "SW (2)"]
    assert [row["status"] for row in found["stations"]] == ["kept"] * 4 + ["new"] * 2
    assert [unit.shifts for unit in after.fleet] == [((79200, 21600),), ()]
    assert "leaves 4 stations with none" in found["answer"][-2]
    assert "<script>" not in (out / "report.html").read_text()
    assert "\"'=1+1" in (out / "stations.csv").read_text()


def test_with_no_plan_every_late_place_is_listed(capsys, plan, scenario, out):
    flags = ["--model", "fewest", "--within-s", 100, "--no-curves"]
    errors = refusal(capsys, "stations", scenario, "--out", out, *flags, "--new-sites", 0)
    region = open_city(scenario).region
    nearest_s = drives_s(region.graph)[[place.vertex for place in region.config.stations]].min(0)
    late = features(out / "unreachable.geojson", "unreachable")
    assert f"reaches {(nearest_s > 100).sum()} places" in errors
    assert sorted(row["response_s"] for _, row in late) == pytest.approx(
        sorted(nearest_s[nearest_s > 100])
    )
    assert plan("stations", *flags)["reach"]["plan"]["worst_s"] <= 100
    assert not (out / "unreachable.geojson").exists()


@pytest.mark.parametrize("model", ["median", "expected-cover"])
def test_a_plan_that_is_cut_short_gives_its_gap(capsys, scenario, out, model):
    flags = ["--model", model, "--within-s", 100, "--time-limit-s", 0]
    status, text, _ = command(capsys, "plan", "stations", scenario, "--out", out, *flags)
    gap = json.loads((out / "plan.json").read_text())["gap"]
    assert (status, gap > 0) == (0, True)
    assert f"{gap:.2%}" in text
    assert "proven" not in text


def test_the_smallest_fleet_meets_the_target_when_its_scenario_is_run(plan, out):
    flags = ["--policy", "nearest", "--policy", "swarm", "--within-s", 200, "--percent", 80]
    found = plan("fleet", *flags)
    for search in found["searches"]:
        shares = {trial["units"]: trial["within_share"] for trial in search["trials"]}
        assert shares[search["smallest"] - 1] < 0.8 <= shares[search["smallest"]]
        fleet = (out / f"fleet-{search['policy']}.csv").read_text()
        if search["policy"] == found["best_policy"]:
            assert fleet == (out / "fleet.csv").read_text()
        (out / "trial.csv").write_text(fleet)
        text = (out / "scenario.toml").read_text().replace('"fleet.csv"', '"trial.csv"')
        (out / "trial.toml").write_text(text)
        record = simulate(open_city(out / "trial.toml"), policy=search["policy"])
        assert len(record.units) == search["smallest"]
        assert share_within(record, 200) == shares[search["smallest"]]

    rows = list(csv.DictReader((out / "units-needed.csv").read_text().splitlines()))
    peaks = {(row["station"], row["hour"]): int(row["p100"]) for row in rows}
    assert peaks["", ""] == found["unlimited"]["units"]["p100"]
    for station in ("", "SW", "NE"):
        assert peaks[station, ""] == max(peaks.get((station, str(h)), 0) for h in range(24))


def test_a_target_out_of_reach_is_said_and_leaves_no_stale_fleet(plan, out):
    plan("fleet", "--policy", "nearest")
    found = plan("fleet", "--policy", "nearest", "--within-s", 5, "--max-units", 5)
    assert "misses the target even with 5 units" in found["answer"][0]
    assert "nearest station always had a unit in" in found["answer"][1]
    assert not list(out.glob("fleet*"))
    assert plan("fleet", "--policy", "none", "--calls", 1)["unlimited"]["units"]["p100"] == 1


def test_no_policy_beats_the_bound_and_decentrality_follows_its_definition(plan, scenario):
    scenario.write_text(scenario.read_text().replace("per_day = 40", "per_day = 150"))
    policies = ["--policy", "nearest", "--policy", "teleport"]
    found = plan("bound", "--units", 2, "--deadline-s", 1500, *policies)
    bounds = found["bounds"]
    assert 0 < max(found["saved"].values()) <= bounds["packing"] < bounds["possible"]
    region = open_city(scenario).region
    to_each_s = drives_s(region.graph).mean(axis=0)
    assert found["hospitals"][0]["street_decentrality"] == pytest.approx(
        to_each_s[region.hospital_vertices[0]] / to_each_s.min()
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("stations --model medain", "Did you mean 'median'"),
        ("stations --stations 0", "--stations must be from 1"),
        ("stations --stations 2 --keep-all", "the 4 stations that you keep"),
        ("stations --model fewest --stations 2", "Leave out --stations"),
        ("stations --keep South", "no station 'South'"),
        ("stations --weights 1,2", "three for priorities"),
        ("stations --weights 1,-2,1", "--weights must be from 0"),
        ("stations --cap-s 8min", "--cap-s takes numbers"),
        ("stations --within-s nan", "--within-s must be"),
        ("stations --busy-share 30", "--busy-share must be"),
        ("stations --candidates absent.csv", "absent.csv"),
        ("fleet --policy neerest", "Did you mean nearest"),
        ("fleet --percent 0.9", "--percent must be from 1 to 100"),
        ("fleet --priority 4", "--priority must be"),
        ("bound --units 0", "--units must be"),
        ("bound --deadline-s 0", "--deadline-s must be"),
    ],
)
def test_bad_questions_are_refused(capsys, scenario, out, arguments, message):
    kind, *flags = arguments.split()
    assert message in refusal(capsys, kind, scenario, "--out", out, *flags)


def test_a_bound_needs_a_hospital(capsys, scenario, out):
    scenario.write_text(scenario.read_text().replace("hospitals = 'hospitals.csv'", ""))
    assert "has no hospital" in refusal(capsys, "bound", scenario, "--out", out)


def test_no_input_or_other_plan_is_overwritten(capsys, plan, scenario, out):
    plan("stations", "--no-curves")
    files = {path: path.read_bytes() for path in [*out.iterdir(), *scenario.parent.iterdir()]}
    for arguments, message in [
        (["stations", scenario, "--out", scenario.parent], "not from an earlier plan"),
        (["stations", out / "scenario.toml", "--out", out], "is an input"),
        (["stations", scenario, "--out", out, "--candidates", out / "stations.csv"], "is an input"),
        (["bound", scenario, "--out", out], "another `plan` command"),
        (["fleet", scenario, "--out", scenario], "need a folder"),
    ]:
        assert message in refusal(capsys, *arguments)
    assert files == {path: path.read_bytes() for path in files}


def test_sites_go_by_their_streets_and_assumed_ones_are_not_called_existing(
    capsys, plan, scenario, out
):
    streets = nx.read_graphml(scenario.with_name("town.graphml"), node_type=int)
    for tail, head, road in streets.edges(data=True):
        road["name"] = f"Avenue {tail // 6}" if tail // 6 == head // 6 else f"Street {tail % 6}"
    nx.write_graphml(streets, scenario.with_name("town.graphml"))
    text = scenario.read_text().replace("stations = 'stations.csv'", "")
    scenario.write_text(text.replace("file = 'fleet.csv'", "size = 3"))
    found = plan("stations", "--stations", 5, "--no-curves")
    for row in found["stations"]:
        corner = f"Avenue {(row['lon'] - 10) / 0.005:.0f}", f"Street {row['lat'] / 0.005:.0f}"
        assert (set(row["name"].split(" & ")), row["status"]) == (set(corner), "new")
    assert found["closed"] == []
    page = (out / "report.html").read_text("utf-8").lower()
    assert found["answer"][1].startswith("No stations were listed, so units are based at 3 inv")
    assert 'class="warning">no stations were listed' in page
    assert "existing" not in page
    assert "present" not in page
    invented = open_city(scenario).invented_stations[0]
    assert "was invented" in refusal(capsys, "stations", scenario, "--out", out, "--keep", invented)


def test_a_closed_station_is_no_longer_a_post_of_current(scenario):
    scenario.with_name("posts.csv").write_text("name,lat,lon\nSW,0.005,10.005\nMiddle,0.01,10.01\n")
    scenario.write_text(scenario.read_text() + "[current]\nposts = 'posts.csv'\n")
    changes = [{"name": "SW", "closed": True}, {"name": "New", "lat": 0.015, "lon": 10.015}]
    city = open_city(scenario, {"stations": changes})
    positions = sorted(map(city.region.graph.position, city.current.posts))
    assert np.ravel(positions) == pytest.approx([0.01, 10.01, 0.015, 10.015])


def test_the_reach_of_the_stations_is_what_a_plentiful_fleet_at_them_does(scenario):
    more = "[service]\nturnout_s = {mean = 60, spread = 0.5}\n[driving]\nspread = 0.4\n"
    more += "response_speed = 0.7\nstart_up_s = 30\n"
    text = scenario.read_text().replace("per_day = 40", "per_day = 0.5")
    scenario.write_text(text + more)
    options = {"within_s": 240, "max_units": 12, "calls": 150, "workers": 1}
    study = plan_fleet(open_city(scenario), policies=["nearest"], **options)
    assert 0.2 < study.station_reach < 0.9
    assert study.searches[0].trials[-1].within_share == pytest.approx(
        study.station_reach, abs=0.015
    )


def test_planned_posts_are_the_swarms_own_and_edits_to_them_are_kept(capsys, plan, scenario, out):
    summary, city = plan("posts"), open_city(scenario)
    with (out / "posts.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == ["name", "lat", "lon"]
    assert len({row["name"] for row in rows}) == summary["street_posts"] + 4 == len(rows)
    assert "<svg" in (out / "report.html").read_text()
    assert plan("posts") == summary
    listed = scenario.with_name("listed.toml")
    listed.write_text(f"{scenario.read_text()}\n[positioning]\nposts = '{out / 'posts.csv'}'\n")
    assert simulate(open_city(listed)).tracks == simulate(city).tracks

    edited = f"name,lat,lon\nMarket,{rows[0]['lat']},{rows[0]['lon']}\n"
    (out / "posts.csv").write_text(edited)
    region = open_city(listed).region
    assert [region.post_name(post) for post in region.posts] == ["Market"]
    status, _, errors = command(capsys, "plan", "posts", scenario, "--out", out)
    assert (status, (out / "posts.csv").read_text()) == (2, edited)
    assert "edits would be lost" in " ".join(errors.split())
