from itertools import combinations
from math import inf

import networkx as nx
import numpy as np
import pytest
from msgspec.structs import replace

from ambuswarm.core.errors import InputError
from ambuswarm.core.rules import Rules, Service
from ambuswarm.core.timetable import Period, Timetable
from ambuswarm.study.planning.response_matrix import (
    VertexDemand,
    measure_responses,
    observed_demand,
)
from ambuswarm.study.planning.siting import Model, NoPlanError, Question
from ambuswarm.study.planning.stations import choose_stations, limit_curve, response_curve
from ambuswarm.study.solvers.highs import NO_DEADLINE
from support.towns import as_networkx, call_at, fleet_at, grid, line, place, region_of

PERIODS = (Period("free"), Period("jammed", {"primary": 0.3}), Period("free again"))


def plan(matrix, model, stations, within_s=480, crews=(), **options):
    return choose_stations(
        matrix, Question(model, stations, within_s, **options), crews, NO_DEADLINE
    )


def chosen(station_plan):
    return {station.vertex for station in station_plan.stations}


def survey_of_line(calls, sites, **options):
    """`calls` are (vertex, priority) on a road of 21 vertices a minute apart."""
    graph = line(21)
    region = region_of(graph)
    demand = observed_demand(region, [call_at(graph, "c", v, priority=p) for v, p in calls])
    named = [place(graph, vertex) for vertex in sites]
    return measure_responses(region, demand, named, **{"new_sites": 0, **options})


@pytest.mark.parametrize("seed", range(6))
def test_the_multi_period_model_matches_enumeration_of_equation_14(seed):
    random = np.random.default_rng(seed)
    graph = grid(5, seed=seed)
    graph.road_class[random.random(graph.edge_count) < 0.4] = 2
    timetable = Timetable(periods=PERIODS, period_by_hour=(0, 1, 2) * 56)
    region = region_of(graph, timetable=timetable, rules=Rules(service=Service(turnout_s=45)))
    sites = random.permutation(25)[:9].tolist()
    calls = random.poisson(0.15, (3, 3, 25)).astype(float)
    weights = (5, 2, 0.5)
    roads = [as_networkx(graph.with_speed_factors(period.speed_factors)) for period in PERIODS]
    times_s = 45 + np.array([nx.floyd_warshall_numpy(r, list(range(25))) for r in roads]) / 1000
    plans = [times_s[:, [sites[0], *two]].min(axis=1) for two in combinations(sites[1:], 2)]
    urgent = calls[0].any(axis=0)
    cap_s = min(response_s[:, urgent].max() for response_s in plans) + 10
    best = min(
        np.einsum("k,ksp,sp", weights, calls, response_s)
        for response_s in plans
        if response_s[:, urgent].max() <= cap_s
    )

    named = [place(graph, vertex) for vertex in sites]
    matrix = measure_responses(region, VertexDemand(list(range(25)), calls), named, new_sites=0)
    found = plan(matrix, Model.MEDIAN, 3, weights=weights, caps_s=(cap_s, inf, inf), kept=(0,))

    assert sites[0] in chosen(found)
    assert found.solution.value * np.einsum("k,ksp->", weights, calls) == pytest.approx(best)


def test_weights_pull_a_station_and_a_cap_holds_it_back():
    matrix = survey_of_line([(0, 1), (20, 3), (20, 3)], range(21))
    assert chosen(plan(matrix, Model.MEDIAN, 1)) == {20}
    assert chosen(plan(matrix, Model.MEDIAN, 1, weights=(3, 1, 1))) == {0}
    assert chosen(plan(matrix, Model.MEDIAN, 1, caps_s=(300, inf, inf))) == {5}
    assert chosen(plan(matrix, Model.MEDIAN, 1, weights=(1, 0, 0), caps_s=(inf, inf, 420))) == {13}


def test_among_equal_covers_the_quickest_is_taken():
    matrix = survey_of_line([(0, 1), (4, 1), (4, 1), (20, 1)], range(21))
    assert chosen(plan(matrix, Model.FEWEST, 1, within_s=300)) == {4, 20}
    widest = plan(matrix, Model.COVER, 1, within_s=180)
    assert chosen(widest) == {3}
    assert widest.solution.value == pytest.approx(0.75)


def test_expected_cover_doubles_up_when_units_are_often_busy():
    matrix = survey_of_line([(0, 1)] * 3 + [(20, 1)], [0, 20])
    assert chosen(plan(matrix, Model.EXPECTED_COVER, 2, units=2, busy_share=0.2)) == {0, 20}
    busy = plan(matrix, Model.EXPECTED_COVER, 2, units=2, busy_share=0.5)
    assert [unit.station.vertex for unit in busy.fleet] == [0, 0]
    assert busy.solution.value == pytest.approx(0.75 * 0.75)


@pytest.mark.parametrize("model", Model)
def test_places_that_no_candidate_reaches_are_named(model):
    matrix = survey_of_line([(0, 1), (12, 1), (20, 1)], [0, 1])
    with pytest.raises(
        NoPlanError,
        match=r"2 places.*0\.00000,0\.04000, 4\.2 km east of 'place 1' \(1140 s.*Allow 1140 s",
    ) as e:
        plan(matrix, model, 2, caps_s=(480, 480, 480))
    assert [zone.response_s for zone in e.value.zones] == [1140, 660]


def test_too_few_stations_names_the_missed_place_and_the_number_that_would_do():
    matrix = survey_of_line([(0, 1), (1, 1), (20, 1)], [0, 20])
    with pytest.raises(
        NoPlanError, match=r"1 place: 0\.00000,0\.04000, by 'place 20' .*Allow 2 stations"
    ):
        plan(matrix, Model.MEDIAN, 1, caps_s=(480, 480, 480))


def test_new_sites_are_added_where_the_spread_misses_a_limit():
    matrix = survey_of_line([(vertex, 1) for vertex in range(21)], [], new_sites=1, limits_s=120)
    found = plan(matrix, Model.FEWEST, 1, within_s=120)
    assert all(min(abs(v - site) for site in chosen(found)) <= 2 for v in range(21))
    assert len({station.name for station in found.stations}) == len(found.stations)


def test_weights_that_leave_no_demand_are_refused():
    with pytest.raises(InputError, match="weight of 0"):
        plan(survey_of_line([(0, 1)], [0]), Model.MEDIAN, 1, weights=(0, 1, 1))


def test_units_keep_their_names_and_shifts_and_stay_put_if_they_can():
    matrix = survey_of_line([(0, 1), (20, 1)], [0, 10, 20])
    mover, stayer = fleet_at(matrix.region.graph, [10, 0])
    mover = replace(mover, shifts=((0, 3600),))
    found = plan(matrix, Model.MEDIAN, 2, crews=[mover, stayer], units=2)
    assert found.fleet == (replace(mover, station=matrix.named[2]), stayer)


def test_the_curves_of_three_villages():
    found = plan(survey_of_line([(0, 1), (10, 1), (20, 1)], range(0, 21, 5)), Model.MEDIAN, 2)
    curve = response_curve(found, NO_DEADLINE, lambda done, total: None)
    assert [point.stations for point in curve] == [1, 2, 3, 4, 5]
    assert [point.reach.mean_s for point in curve] == [400, 200, 0, 0, 0]
    fewest = {point.limit_s: point.stations for point in limit_curve(found, NO_DEADLINE)}
    assert (fewest[240], fewest[300], fewest[480], fewest[600]) == (3, 2, 2, 1)
