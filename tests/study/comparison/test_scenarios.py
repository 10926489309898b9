import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from ambuswarm.core.errors import InputError
from ambuswarm.scenario.demand.forecast import Demand
from ambuswarm.study.cities import open_city
from ambuswarm.study.comparison import compare
from ambuswarm.study.comparison.districts import read_districts
from ambuswarm.study.comparison.intervals import difference, pooled_difference
from ambuswarm.study.comparison.shared_calls import variant_calls
from ambuswarm.study.pool.pool import Pool
from ambuswarm.study.simulation.run import simulate
from support.policies import write_scenario

SMALL = {"replications": 3, "calls": 60, "warm_up_calls": 10, "workers": 1}
MIXED = """
[[unit_types]]
name = "ALS"
[[unit_types]]
name = "engine"
transports = false
repositions = false
[dispatch]
needs = [["ALS", "engine"], ["ALS"], ["ALS"]]
"""


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    return open_city(write_scenario(tmp_path_factory.mktemp("town")))


def write_districts(path, **boxes):
    features = [
        {
            "type": "Feature",
            "properties": {"OBJECTID": number, "kind": "ward", "ward_name": name},
            "geometry": {
                "type": "Polygon",
                "coordinates": [[[w, s], [e, s], [e, n], [w, n], [w, s]]],
            },
        }
        for number, (name, (w, s, e, n)) in enumerate(boxes.items())
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


@pytest.mark.parametrize("policies", [None, ["swarm", "dmexclp"]])
def test_a_variant_that_changes_nothing_differs_by_exactly_nothing(city, policies):
    result = compare([city, replace(city)], policies=policies, **SMALL | {"calls": 12})
    rows = [row for row in result.table() if row["scenario"] == "Gridtown (2)"]
    assert {row["policy"] for row in rows} == set(policies or ["current"])
    assert {row[f"difference{end}"] for row in rows for end in ("", "_low", "_high")} <= {0, None}
    assert result.conclusion[0].startswith("Gridtown (2): nothing changes")


def test_a_variant_is_paired_with_separate_runs_of_both_and_by_district(city, tmp_path):
    fewer = replace(city, fleet=city.fleet[1:])  # none is left in the south
    south, north = (9.9, -0.1, 10.1, 0.012), (9.9, 0.012, 10.1, 0.1)
    wards = write_districts(tmp_path / "w.geojson", **{"=South<b>": south, "North": north})
    result = compare({"Today": city, "<i>Fewer": fewer}, districts=wards, **SMALL)

    def responses_s(each, seed, is_counted=lambda call: True):
        calls = simulate(each, policy="nearest", calls=70, seed=seed).calls[10:]
        return [c.arrived_s - c.call.received_s for c in calls if is_counted(c.call)]

    ours, theirs = ([np.mean(responses_s(c, s)) for s in range(3)] for c in (fewer, city))
    interval = stats.ttest_rel(ours, theirs).confidence_interval()
    found = result.at(scenario="<i>Fewer")
    assert found.difference("current")[1:] == pytest.approx(tuple(interval))
    in_south = [
        np.concatenate([responses_s(c, s, lambda call: call.lat < 0.012) for s in range(3)]).mean()
        for c in (fewer, city)
    ]
    ward = found.by_district["current"][0]
    assert ward.difference_s.mean == pytest.approx(in_south[0] - in_south[1])
    assert "worst (=South<b>)" in result.conclusion[-1]

    page = result.write(tmp_path).read_text("utf-8")
    assert page.index("goes from") < page.index("<svg") < page.index("<table")
    assert "<b>" not in page
    assert "<i>" not in page
    with (tmp_path / "by-district.csv").open() as file:
        rows = [(row["scenario"], row["district"]) for row in csv.DictReader(file)]
    assert rows == [(s, d) for s in ("Today", "<i>Fewer") for d in ("'=South<b>", "North")]
    compare([city, fewer], **SMALL).write(tmp_path)
    assert not (tmp_path / "by-district.csv").exists()


def test_with_equal_counts_a_pooled_difference_is_the_paired_one():
    ours, theirs, counts = np.array([3.0, 5, 9]), np.array([1.0, 4, 4]), np.full(3, 7.0)
    pooled = pooled_difference(ours * 7, counts, theirs * 7, counts)
    assert pooled == pytest.approx(difference(ours, theirs))


def test_other_demand_keeps_the_calls_that_it_can_and_has_its_own_rates(city):
    base, is_south = city.source, city.region.graph.lat < 0.012
    weights = base.demand.shares * np.where(is_south, 1.5, 0.6)
    demand = Demand(weights / weights.sum(), base.demand.calls_per_hour * weights.sum())
    theirs = base.draw(count=8000, seed=1)
    ours = variant_calls(replace(base, demand=demand), base, count=8000, seed=1, load=1)
    south, north = ({c for c in ours if is_south[c.vertex] == side} for side in (True, False))
    assert south > {call for call in theirs if is_south[call.vertex]}
    assert north < set(theirs)
    assert len({call.id for call in ours}) == len(ours)
    expected = 8000 * weights[0, is_south].sum(), 8000 * weights[0, ~is_south].sum()
    assert (len(south), len(north)) == pytest.approx(expected, rel=0.05)


def test_replications_are_added_until_the_margin_is_met_or_the_limit_is_said(city):
    cities = [city, replace(city, fleet=city.fleet[1:])]
    options = SMALL | {"calls": 20}
    first = compare(cities, **options | {"replications": 5}).questions[0].difference("current")
    result = compare(cities, margin_s=first.margin * 0.7, **options)
    assert result.design.replications > 5
    assert result.questions[0].difference("current").margin <= first.margin * 0.7
    plain = compare(cities, **options | {"replications": result.design.replications})
    assert plain.as_json() == result.as_json()
    cut_short = compare(cities, margin_percent=1e-3, max_replications=6, **options)
    assert "After 6 replications" in cut_short.conclusion[-1]


def test_a_kept_run_serves_another_question_but_never_other_inputs(city, tmp_path):
    def counts(variant, **changes):
        with Pool(1, keep=tmp_path) as pool:
            compare([city, variant], pool=pool, **SMALL | {"workers": None, "calls": 9} | changes)
        return pool.reused_count, pool.run_count

    assert counts(replace(city, fleet=city.fleet[1:])) == (0, 6)
    assert counts(replace(city, fleet=city.fleet[:1])) == (3, 3)
    assert counts(replace(city, fleet=city.fleet[:1]), replications=4) == (6, 2)
    assert counts(replace(city, fleet=city.fleet[:1]), warm_up_calls=9) == (0, 6)


def test_needs_and_shifts_are_reported_and_another_size_keeps_the_engines(tmp_path):
    write_scenario(tmp_path, more=MIXED)
    (tmp_path / "fleet.csv").write_text(
        "unit,station,type,shifts\nA,SW,ALS,\nB,NE,ALS,08:00-20:00\nE,NW,engine,\n"
    )
    result = compare(open_city(tmp_path), policies=["reassign"], units=[3, 5], **SMALL)
    assert result.at().needs == ["ALS", "engine"]
    assert result.at().mean("nearest", "overtime_s").mean is not None
    larger = result.design.city_for(result.at(units=5).case).fleet
    assert [unit.type for unit in larger] == ["ALS"] * 4 + ["engine"]
    assert result.at().mean("nearest", priority="ALS").mean >= result.at().mean("nearest").mean
    assert "Overtime per unit per day" in result.write(tmp_path / "out").read_text("utf-8")
    assert "For the need engine" in " ".join(result.conclusion)
    assert (tmp_path / "out" / "by-need.csv").read_text().startswith("load,units,policy,need,")


def test_districts_that_cannot_serve_are_refused(city, tmp_path):
    far = write_districts(tmp_path / "far.geojson", Far=(50, 50, 51, 51))
    with pytest.raises(InputError, match="None of the districts"):
        compare([city, city], districts=far, **SMALL)
    with pytest.raises(InputError, match=r"no column 'ward_nam'.*ward_name"):
        read_districts(far, column="ward_nam")
    (tmp_path / "table.csv").write_text("name,lat,lon\nA,0,10\n")
    with pytest.raises(InputError, match="not a GeoJSON"):
        read_districts(tmp_path / "table.csv")


def test_a_district_whose_outline_crosses_itself_is_kept(tmp_path):
    path = write_districts(tmp_path / "tie.geojson", Tie=(0, 0, 2, 2))
    path.write_text(path.read_text().replace("[2, 0], [2, 2]", "[2, 2], [2, 0]"))
    assert read_districts(path).of(np.array([[1, 0.2], [0.2, 1]])).tolist() == [0, -1]


def test_by_default_the_runs_of_a_busy_city_share_out_the_week(tmp_path):
    path = write_scenario(tmp_path, more="[service]\non_scene_s = 1\ntransport_share = 0\n")
    path.write_text(path.read_text().replace("per_day = 40", "per_day = 300"))
    cities = [open_city(path), open_city(path, {"demand": {"scale": 1.2}})]
    result = compare(cities, replications=2, workers=1)
    for scenario, per_day in zip(result.scenarios, (300, 360), strict=True):
        figures = result.at(scenario=scenario)
        calls = [call for run in (0, 1) for call in figures.design.split(figures.case, run)[1]]
        days = np.bincount(
            [cities[0].region.timetable.hour_of_week(c.received_s) // 24 for c in calls]
        )
        assert days == pytest.approx([per_day] * 7, rel=0.3)
