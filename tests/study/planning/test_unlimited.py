import numpy as np
from scipy.stats import poisson

from ambuswarm.core.rules import Rules, Service
from ambuswarm.core.timetable import Period, Timetable
from ambuswarm.study.planning.unlimited import Outing, send_unlimited, units_in_use
from support.towns import call_at, line, place, region_of

GRAPH = line(11)
ENDS = [place(GRAPH, 0), place(GRAPH, 10)]


def test_a_unit_is_in_use_until_it_is_home_from_the_hospital():
    service = Service(call_handling_s=5, turnout_s=30)
    slow_from_one = Timetable(
        periods=(Period(), Period("slow", {"residential": 0.5})), period_by_hour=(0, 1) * 84
    )
    region = region_of(GRAPH, hospitals=[5], rules=Rules(service=service), timetable=slow_from_one)
    call = call_at(GRAPH, "c", 2, received_s=100, on_scene_s=900, handover_s=3000)
    arrived_s = 100 + 5 + 30 + 120
    home_s = arrived_s + 900 + 180 + 3000 + 2 * 300
    assert send_unlimited(region, ENDS, [call], [480] * 3) == [Outing(0, 105, arrived_s, home_s)]


def test_a_parked_unit_that_can_come_in_time_is_used_before_a_new_one():
    calls = [
        call_at(GRAPH, "makes a unit in the west", 0),
        call_at(GRAPH, "can wait for it", 8, received_s=5000, priority=2),
        call_at(GRAPH, "cannot", 8, received_s=10_000, priority=1),
        call_at(GRAPH, "takes the nearer of two", 8, received_s=15_000, priority=2),
        call_at(GRAPH, "takes the one that is left", 8, received_s=15_001, priority=2),
        call_at(GRAPH, "finds none parked", 8, received_s=15_002, priority=2),
    ]
    outings = send_unlimited(region_of(GRAPH), ENDS, calls, [300, 480, 480])
    assert [outing.station for outing in outings] == [0, 0, 1, 1, 0, 1]


def test_hourly_peaks_match_a_count_taken_every_second():
    random = np.random.default_rng(0)
    left_s = np.sort(random.integers(700, 30 * 3600, 120))
    outings = [Outing(random.integers(2), s, s, s + random.integers(1, 9000)) for s in left_s]
    half_hour_zone = Timetable(timezone="Asia/Kolkata")  # scenario time zero is 05:30
    in_use = units_in_use(region_of(GRAPH, timetable=half_hour_zone), ENDS, outings)

    busy = np.zeros((2, 40 * 3600), dtype=int)
    for station, start_s, _, end_s, _ in outings:
        busy[station, start_s + 1800 : end_s + 1800] += 1
    hours = np.arange((left_s[0] + 1800) // 3600, (left_s[-1] + 1800) // 3600 + 1)
    by_hour = busy.reshape(2, 40, 3600)[:, hours]
    assert in_use.by_station.tolist() == by_hour.max(axis=2).tolist()
    assert in_use.total.tolist() == by_hour.sum(axis=0).max(axis=1).tolist()
    assert in_use.hour_of_day.tolist() == ((hours + 5) % 24).tolist()
    assert in_use.needed(station=1, hour=7)[-1] == by_hour[1, (hours + 5) % 24 == 7].max()


def test_with_long_jobs_the_units_needed_follow_the_infinite_server_queue():
    job_s, load = 200 * 3600, 6
    times_s = np.random.default_rng(0).exponential(job_s / load, 3000).cumsum()
    calls = [call_at(GRAPH, "c", 0, received_s=s, on_scene_s=job_s) for s in times_s]
    region = region_of(GRAPH)
    in_use = units_in_use(region, ENDS, send_unlimited(region, ENDS, calls, [480] * 3))
    assert in_use.needed()[:2] == poisson.ppf([0.5, 0.9], load).tolist()
    assert in_use.needed(station=1) == [0] * 5
