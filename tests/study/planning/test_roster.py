import csv
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.core.shifts import is_on_shift
from ambuswarm.scenario.demand.generator import draw_days
from ambuswarm.study.cities import open_city
from ambuswarm.study.planning.fleet_size import Target
from ambuswarm.study.planning.fleet_study import plan_fleet
from ambuswarm.study.planning.results.folder import write_plan
from ambuswarm.study.planning.roster.lateness import Lateness, Observation, fit_lateness
from ambuswarm.study.planning.roster.runs import HourlyCounts, Stretch, StretchRunner
from ambuswarm.study.planning.roster.shifts import Requirement, choose_shifts
from ambuswarm.study.planning.roster.study import plan_roster
from ambuswarm.study.planning.roster.week import week_of
from ambuswarm.study.simulation.run import simulate
from ambuswarm.study.solvers.highs import NO_DEADLINE
from support.policies import THREE_TYPES, write_scenario

BUSY_DAYS = '[[periods]]\nname = "day"\nhours = "8-20"\ndemand_factor = 6\n'
CURVE = np.array([-4.0, 3.0, 1.0, 1.2])


def town(folder, more=""):
    path = write_scenario(folder, more=BUSY_DAYS + more)
    path.write_text(path.read_text().replace("per_day = 40", "per_day = 110"))
    return path


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    return open_city(town(tmp_path_factory.mktemp("town")))


def test_the_solver_finds_what_trying_every_roster_does(city):
    week = week_of(city, [12], [2, 8, 14, 20], 12, each_day=False)
    model = Lateness(week, week.calls_per_hour * 0.6, CURVE, np.ones(168))
    late, weights = model.share(np.arange(40)[:, None]), week.calls_per_hour

    def is_enough(counts):
        units = week.cover @ counts
        shares = late[units, np.arange(168)]
        by_part = week.by_part(shares * weights) / week.by_part(weights)
        return by_part.max() <= 0.1 and shares.max() <= 0.15 and (units > model.load).all()

    least = min(sum(counts) for counts in product(range(10), repeat=4) if is_enough(counts))
    requirement = Requirement([0], model, np.full(2, 0.1), 0.15, 30)
    (counts,), _ = choose_shifts(week, [1], [requirement], NO_DEADLINE)
    assert is_enough(counts)
    assert counts.sum() == least


def test_the_model_recovers_a_known_curve_and_a_factor(city):
    week = week_of(city, [12], [], 12, each_day=False)
    sizes, calls = [np.full(168, size) for size in (4, 6, 9)], np.full(168, 1e4)
    load = fit_lateness(week, [Observation(sizes[0], calls, calls / 9)], 3, 2400).load
    truth = Lateness(week, load, CURVE, np.ones(168))
    seen = [Observation(units, calls, calls * truth.share(units)) for units in sizes]
    fitted = fit_lateness(week, seen, 3, 2400)
    assert fitted.share(sizes[1] + 1) == pytest.approx(truth.share(sizes[1] + 1), rel=0.02)
    halved = fitted.corrected([seen[1]._replace(late=seen[1].late / 2)], [1])
    assert halved.factors == pytest.approx(0.5, rel=0.02)


def test_a_week_in_pieces_counts_each_call_once_in_its_own_hour(city):
    runner = StretchRunner(city, (Target(0.9, 300),))
    whole = runner(Stretch("nearest", city.fleet, 1, 0, 1))
    pieces = HourlyCounts.total([runner(Stretch("nearest", city.fleet, 1, n, 4)) for n in range(4)])
    assert pieces.counted.tolist() == whole.counted.tolist()
    assert whole.counted.sum() == pytest.approx(770, rel=0.15)


def test_a_roster_holds_on_fresh_calls_with_fewer_hours_than_a_steady_fleet(tmp_path):
    scenario, options = town(tmp_path), {"within_s": 300, "workers": 1}
    city = open_city(scenario)
    study = plan_roster(
        city,
        policies=["current"],
        shift_hours=[8, 12],
        start_hours=[0, 8, 12, 20],
        part_hours=12,
        weeks=6,
        **options,
    )
    findings = write_plan(study, tmp_path / "plan", scenario=scenario)
    planned = open_city(tmp_path / "plan")
    timetable = planned.region.timetable
    hours = sum(
        is_on_shift(u, timetable, 3600 * h + 900) for u in planned.fleet for h in range(168)
    )
    assert hours == study.rosters[0].best.unit_hours
    with (tmp_path / "plan" / "shifts.csv").open() as file:
        assert {row["hours"] for row in csv.DictReader(file)} <= {"8", "12"}

    calls = draw_days(planned.source, days=28, seed=77)
    late = [[], []]
    for entry in simulate(planned, policy="current", calls=calls).calls:
        received_s = entry.call.received_s
        late[timetable.local_time(received_s).hour // 12].append(entry.arrived_s - received_s > 300)
    assert max(map(np.mean, late)) <= 0.1
    steady = plan_fleet(city, policies=["current"], calls=1500, **options).searches[0]
    assert hours < 168 * steady.smallest
    saved = study.rosters[0].round_the_clock.unit_hours - hours
    assert f"So shifts save {saved:,.0f} unit-hours." in findings.answer[1]


def test_each_type_gets_shifts_and_engines_stay_as_they_are(tmp_path):
    town(tmp_path, THREE_TYPES)
    (tmp_path / "fleet.csv").write_text(
        "unit,station,type\nA,SW,ALS\nB,NE,BLS\nC,SE,ALS\nD,NW,BLS\nA01,NW,engine\n"
    )
    city, options = open_city(tmp_path), {"percent": 80, "within_s": 400, "workers": 1}
    study = plan_roster(
        city,
        policies=["current"],
        part_hours=24,
        start_hours=[8, 20],
        weeks=1,
        costs={"ALS": 1.5},
        **options,
    )
    assert [target.need for target in study.targets] == ["ALS", "BLS"]
    write_plan(study, tmp_path / "roster", scenario=tmp_path)
    fleet = open_city(tmp_path / "roster").fleet
    assert {unit.type for unit in fleet if unit.has_shifts} == {"ALS", "BLS"}
    assert fleet[-1] == city.fleet[-1]

    sized = plan_fleet(city, policies=["current"], calls=200, **options)
    findings = write_plan(sized, tmp_path / "fleet", scenario=tmp_path)
    fleet = open_city(tmp_path / "fleet").fleet
    assert (len(fleet) - 1, fleet[-1]) == (sized.searches[0].smallest, city.fleet[-1])
    assert "with an ambulance" in findings.question
    assert [row[2] for row in findings.sections[1].table.rows] == ["ALS", "BLS", "engine"]


def test_a_target_out_of_reach_is_said_and_gives_no_fleet(city, tmp_path):
    study = plan_roster(city, policies=["current"], within_s=5, weeks=1, max_units=6, workers=1)
    assert "no roster was found: even 6 units" in write_plan(study, tmp_path).answer[0]
    assert not (tmp_path / "fleet.csv").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shift_hours": [8, 30]}, "whole hours from 1 to 24"),
        ({"shift_hours": [8], "start_hours": [6, 14]}, "on duty at 00:00"),
        ({"start_hours": [24]}, "from 0 to 23"),
        ({"part_hours": 5}, "divide the day"),
        ({"needs": ["ALS"]}, "no need 'ALS'"),
        ({"costs": {"ALS": 2}}, "one type"),
        ({"weeks": 0}, "--weeks must be"),
        ({"policies": []}, "needs a policy"),
    ],
)
def test_bad_options_are_refused(city, options, message):
    with pytest.raises(InputError, match=message):
        plan_roster(replace(city), **options)
