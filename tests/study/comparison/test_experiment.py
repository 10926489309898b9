import csv
import json
import re
from dataclasses import replace

import numpy as np
import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.core.vehicle import State
from ambuswarm.study.cities import open_city
from ambuswarm.study.comparison import compare
from ambuswarm.study.policies import Policy, home_station, nearest_idle
from ambuswarm.study.simulation.run import simulate
from support.policies import write_scenario

SMALL = {"replications": 3, "calls": 40, "warm_up_calls": 10, "workers": 1}
CITY_NAME = "<script>alert(1)</script>"


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    return open_city(write_scenario(tmp_path_factory.mktemp("town"), name=CITY_NAME))


def test_figures_are_those_of_separate_runs_after_the_warm_up(city):
    def mean_response_s(policy, seed):
        counted = simulate(city, policy=policy, calls=50, seed=seed).calls[10:]
        return np.mean([entry.arrived_s - entry.call.received_s for entry in counted])

    figures = compare(city, policies=["service-centres"], seed=2, **SMALL).at()
    ours, theirs = (
        np.array([mean_response_s(policy, seed) for seed in (2000, 2001, 2002)])
        for policy in ("service-centres", "nearest")
    )
    assert figures.sample("service-centres") == pytest.approx(ours)
    assert figures.change("service-centres").mean == pytest.approx(ours.sum() / theirs.sum() - 1)
    assert figures.responses_s("nearest").mean() == pytest.approx(theirs.mean())


def test_a_policy_differs_from_its_twin_by_exactly_nothing(city):
    result = compare(city, policies=[Policy("twin", nearest_idle, home_station)], **SMALL)
    assert result.at().difference("twin") == (0, 0, 0)
    assert result.conclusion[0].endswith("with nearest: the same.")
    assert {area.difference_s for area in result.at().areas} == {0}


def test_worker_processes_give_the_same_results_also_for_a_lambda(city):
    policies = ["swarm", "daam-darm", Policy("stay", nearest_idle, lambda _: {})]
    options = SMALL | {"policies": policies, "replications": 2, "calls": 15}
    assert compare(city, **options | {"workers": 2}).as_json() == compare(city, **options).as_json()


def test_more_calls_or_fewer_units_make_the_fleet_busier(city):
    result = compare(city, policies=["reassign"], loads=[2, 1], units=[3, 6], **SMALL)
    busy = {case: each.mean("nearest", "utilisation").mean for case, each in result.cases.items()}
    assert busy[2, 3] / busy[1, 3] == pytest.approx(2, rel=0.1)
    assert busy[1, 3] / busy[1, 6] == pytest.approx(2, rel=0.1)
    assert result.at().case == (1, 3)
    with pytest.raises(InputError, match="not run"):
        result.at(load=3)


def test_stations_only_binds_a_policy_that_would_roam(city):
    def posts(**options):
        design = compare(city, policies=["service-centres"], **SMALL, **options).design
        tracks = simulate(design.city, policy="service-centres").tracks
        settled = {(point.unit, point.time_s): point for point in tracks}.values()
        return {point.destination for point in settled if point.state is State.IDLE}

    stations = {place.vertex for place in city.region.config.stations}
    assert posts(stations_only=True) <= stations
    assert not posts() <= stations


def test_recorded_calls_are_each_counted_once(city):
    logged = replace(city, call_seed=None)
    options = SMALL | {"calls": None, "warm_up_calls": 6}
    result = compare(logged, policies=["reassign"], recorded=True, **options)
    counted = [call for run in range(3) for call in result.design.calls_of((1, 3), run)[6:]]
    assert counted == city.calls[6:]


def test_a_policy_that_leaves_calls_unserved_is_flagged_and_ranked_last(city):
    def only_urgent(view):
        urgent = [patient for patient in view.waiting if patient.priority == 1]
        return dict(zip(view.idle, urgent, strict=False))

    policies = [
        Policy("none", lambda _: {}, home_station),
        Policy("picky", only_urgent, home_station),
    ]
    result = compare(city, policies=policies, **SMALL)
    assert result.at().ranking[0] == "nearest"
    assert any("picky never reached" in sentence for sentence in result.conclusion)
    assert "With none, no call is reached." in result.html()


def test_the_files_agree_and_the_report_stands_alone(city, tmp_path):
    odd = Policy("=<i>$x_$</i>", nearest_idle, home_station)
    result = compare(city, policies=["service-centres", "teleport", odd], loads=[1, 2], **SMALL)
    page = result.write(tmp_path).read_text("utf-8")
    content = json.loads((tmp_path / "comparison.json").read_text(), parse_constant=pytest.fail)
    with (tmp_path / "comparison.csv").open() as file:
        rows = list(csv.DictReader(file))

    assert [float(row["mean"]) if row["mean"] else None for row in rows] == [
        row["mean"] for row in content["figures"]
    ]
    assert {row["priority"] for row in rows} == {"all", "1", "2", "3"}
    assert "'=<i>$x_$</i>" in {row["policy"] for row in rows}
    assert len(content["runs"]) == 2 * 3 * 4
    assert f"{-result.at().change('service-centres').mean:.1%} shorter" in content["conclusion"][0]
    assert page.index(content["conclusion"][0]) < page.index("<table") < page.index("<svg")
    assert page.count("<figure") == 4
    assert "teleport (yardstick)" in page
    assert "<script" not in page
    assert "<i>" not in page
    assert not re.search(r'(src|href)="(?!#|data:)', page)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policies": ["nearest"]}, "Name a policy"),
        ({"policies": [Policy("nearest", nearest_idle, lambda _: {})]}, "Two different policies"),
        ({"replications": 0}, "replications must be from 1"),
        ({"calls": 0}, "calls must be from 1"),
        ({"warm_up_calls": -1}, "warm-up calls must be from 0"),
        ({"loads": [float("nan")]}, "above 0"),
        ({"units": [0]}, "units must be from 1"),
        ({"workers": 0}, "at least 1"),
        ({"recorded": True}, "no call file"),
    ],
)
def test_bad_options_are_refused_before_any_run(city, options, message):
    with pytest.raises(InputError, match=message):
        compare(city, **SMALL | options)
