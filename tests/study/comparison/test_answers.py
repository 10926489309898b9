"""What a manager reads in a comparison: its title, its answer and its warnings."""

import re
from dataclasses import replace
from html import unescape

import numpy as np
import pytest
from msgspec import structs

from ambuswarm.scenario.fit import FitRecord
from ambuswarm.study.cities import open_city
from ambuswarm.study.comparison import compare
from ambuswarm.study.comparison.conclusions import equity
from ambuswarm.study.comparison.districts import Districts
from ambuswarm.study.comparison.geography import DistrictFigures
from ambuswarm.study.comparison.intervals import Estimate
from ambuswarm.study.policies import Policy, nearest_idle
from ambuswarm.study.simulation.run import simulate
from support.policies import write_scenario

SMALL = {"replications": 3, "calls": 40, "warm_up_calls": 5, "workers": 1}
CORNER = Policy("corner", nearest_idle, lambda view: dict.fromkeys(view.idle, 0))


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    return write_scenario(tmp_path_factory.mktemp("town"))


@pytest.fixture(scope="module")
def city(scenario):
    return open_city(scenario)


@pytest.fixture(scope="module")
def three(city):
    import shapely

    halves = shapely.box(9.9, [-0.1, 0.012], 10.1, [0.012, 0.1])
    wards = Districts(["Southside", "Northside"], halves)
    result = compare(city, policies=[CORNER, "service-centres"], districts=wards, **SMALL)
    return result, unescape(result.html())


def responses_s(city, policy):
    runs = (simulate(city, policy=policy, calls=45, seed=seed).calls[5:] for seed in range(3))
    return np.array([[it.arrived_s - it.call.received_s for it in run] for run in runs])


def test_of_three_policies_the_title_and_the_first_sentence_are_about_the_quickest(three):
    result, page = three
    assert result.at().ranking == ["service-centres", "nearest", "corner"]
    assert "<h1>Gridtown: service-centres was the quickest of 3 policies</h1>" in page
    assert result.conclusion[0].startswith("The quickest in these runs is service-centres.")
    assert "With corner, the mean response" in result.conclusion[1]
    assert "service-centres against nearest. Each circle" in page


def test_the_longest_response_is_that_of_one_call(city, three):
    each_s = responses_s(city, "nearest").max(axis=1)
    cells = re.search(r"Longest response.*?nearest \(baseline\)(.*?)</tr>", three[1], re.S)[1]
    minutes, seconds = map(int, re.findall(r"(\d+):(\d\d)", cells)[-1])
    assert 60 * minutes + seconds == round(each_s.max()) != round(each_s.mean())


def test_districts_have_their_names_on_the_map(three):
    maps = [svg for svg in re.findall("<svg.*?</svg>", three[1], re.S) if "Each circle" in svg]
    assert len(maps) == 4
    assert all(">Southside</text>" in svg and ">Northside</text>" in svg for svg in maps)


def test_the_district_that_loses_most_is_named_even_if_that_may_be_chance(three):
    figures = replace(three[0].at())
    districts = [
        DistrictFigures("Sure", 200, 400, 500, 0.9, Estimate(20, 10, 30)),
        DistrictFigures("Worse", 12, 400, 500, 0.9, Estimate(90, -10, 190)),
    ]
    vars(figures)["by_district"] = {figures.subject: districts}
    (said,) = equity(figures)
    assert said.startswith("Worse loses most, on only 12 calls: its mean response is 90.0")
    assert re.search("may be chance.*Of those that clearly lose, Sure loses most", said)
    districts[1] = districts[1]._replace(difference_s=Estimate(90, -900, 1080))
    assert "longer, which is very uncertain" in equity(figures)[0]


def test_two_replications_are_said_to_be_few_and_nothing_is_over_100_percent_shorter(city):
    result = compare(city, policies=["teleport"], baseline=CORNER, **SMALL | {"replications": 2})
    assert min(row["change_low"] or 0 for row in result.table()) >= -1
    assert "Two replications give very wide intervals" in result.cautions[-1]


def test_a_closed_stations_answer_says_where_its_units_went(scenario, city):
    closed = open_city(scenario, {"stations": [{"name": "NE", "closed": True}]})
    other = {"stations": [{"name": "SE", "closed": True}], "units": [{"add": 1, "station": "NW"}]}
    cities = {"Today": city, "Closed": closed, "Other": open_city(scenario, other)}
    result = compare(cities, policies=["current", "reassign"], **SMALL)
    new_home, added = closed.fleet[1].station.name, cities["Other"].fleet[-1].id
    assert result.conclusion[0].startswith("Closed: under current practice,")
    assert result.conclusion[1] == f"Units B, C are moved from NE to {new_home}."
    assert result.conclusion[3] == f"Unit {added} is added at NW. No unit was based at SE."


def fitted(city, mean_s, verdict="good", **changes):
    fit = FitRecord("log.csv", verdict, 0.3, 99, assumed=("turnout",), mean_response_s=mean_s)
    return replace(city, fit=fit, **changes)


@pytest.mark.parametrize("is_what_if", [False, True])
def test_a_poor_fit_and_invented_stations_are_warned_of_beside_each_conclusion(city, is_what_if):
    poor = fitted(city, None, "poor", invented_stations=("SW", "NE"))
    cities = [poor, replace(poor, fleet=poor.fleet[1:])] if is_what_if else poor
    result = compare(cities, policies=["reassign"], **SMALL)
    page = unescape(result.html())
    answer = re.search('<div class="conclusion">(.*?)</div>', page, re.S)[1]
    assert re.match(r'\s*<p>[^<]*</p>\s*<p class="warning">Do not rely', answer)
    assert "Assumed, not fitted: turnout" in answer
    assert len(re.findall('</h2>\\s*<p class="warning">Do not rely.*2 invented sites', page)) == 2
    assert any("2 invented sites" in sentence for sentence in result.as_json()["conclusion"])


def test_the_answer_says_whether_its_baseline_is_the_validated_one(city):
    mean_s = responses_s(city, "current").mean()

    def asked(validated_s, **options):
        options = {"policies": ["reassign"], "baseline": "current"} | SMALL | options
        return compare(fitted(city, validated_s), **options)

    same = asked(mean_s * 1.02)
    assert f"{mean_s:,.0f} s here, against {mean_s * 1.02:,.0f} s" in same.answer[-1]
    assert (same.cautions, "this is the validated baseline" in same.answer[-1]) == ([], True)
    assert "not the validated baseline" in asked(mean_s * 1.1).cautions[0]
    assert "from nearest, which was not validated" in asked(mean_s, baseline="nearest").cautions[0]
    assert "not the one that was validated" in asked(mean_s, loads=[2]).cautions[0]
    assert asked(mean_s, calls=None, replications=1).design.calls % (7 * 40) == 0


def test_runs_of_nothing_but_background_work_are_not_blamed_on_a_policy(city):
    calls = [structs.replace(call, is_scored=False) for call in city.calls]
    logged = replace(city, calls=calls, call_seed=None)
    result = compare(logged, policies=["reassign"], recorded=True, **SMALL | {"calls": 5})
    assert result.conclusion[0].startswith("None of the calls in these runs is scored")
