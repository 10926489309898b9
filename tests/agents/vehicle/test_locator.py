import pytest

from ambuswarm.agents.vehicle.fixes import Fix
from ambuswarm.core.region import RoutingCache
from ambuswarm.core.vehicle import FixStatus
from support.crews import crew_at, give_fix, say, view_of
from support.towns import call_at, line, region_of

STEP = 0.002  # degrees between vertices: 222 m, driven in 60 s
STREET = line(50)
HERE, FAR = Fix(0, 2 * STEP), Fix(0, 45 * STEP)  # 9.6 km apart


def new_crew(**options):
    return crew_at(RoutingCache(region_of(STREET, hospitals=(8,))), 2, **options)


def vertex_at(crew, time_s):
    return round(view_of(crew, time_s)["position"]["lon"] / STEP, 3)


@pytest.fixture
def crew():
    crew = new_crew()
    give_fix(crew, HERE, 0)
    return crew


def test_a_short_jump_is_never_believed(crew):
    for start_s in (1, 21, 41):
        outcomes = [give_fix(crew, FAR if n < 3 else HERE, start_s + n) for n in range(20)]
        assert outcomes == ["impossible"] * 3 + ["used"] * 17
    assert crew.vehicle.fix_status == FixStatus("gpsd", None, 0)


def test_a_source_that_keeps_to_its_new_place_corrects_the_position(crew):
    outcomes = [give_fix(crew, FAR, time_s) for time_s in range(1, 11)]
    view = view_of(crew, 10)
    assert (view["fix"], view["fix_rejection"], vertex_at(crew, 10)) == ("lost", "impossible", 2)
    outcomes += [give_fix(crew, FAR, time_s) for time_s in range(11, 17)]
    assert outcomes == ["impossible"] * 15 + ["used"]
    assert (vertex_at(crew, 16), crew.vehicle.fix_status) == (45, FixStatus("gpsd", None, 1))


def test_jumps_that_disagree_do_not_add_up(crew):
    wild = [Fix(0, vertex * STEP) for vertex in (45, 30)]
    assert {give_fix(crew, wild[time_s % 2], time_s) for time_s in range(1, 40)} == {"impossible"}


def test_a_drive_at_160_km_an_hour_is_believed(crew):
    fixes = [(Fix(0, (2 + time_s / 5) * STEP, 90, 44), time_s) for time_s in [1, 2, 3, 100, 101]]
    assert {give_fix(crew, *fix) for fix in fixes} == {"used"}


@pytest.mark.parametrize(
    ("changes", "outcome"),
    [
        ({"unix_s": -3600}, "stale"),
        ({"is_simulated": True}, "simulated"),
        ({"error_m": 201}, "too_rough"),
        ({"unix_s": -18}, "used"),
        ({"unix_s": 3600}, "used"),
    ],
)
def test_a_fix_of_no_use_leaves_the_position_unknown(changes, outcome):
    crew, fix = new_crew(), Fix(0, 3 * STEP)._replace(**changes)
    assert give_fix(crew, fix, 0) == outcome
    assert (crew.vehicle.fix_status.source == "none") == (outcome != "used")
    unchecked = give_fix(new_crew(checks_fixes=False), fix, 0)
    assert unchecked == ("too_rough" if outcome == "too_rough" else "used")


def test_a_tracker_may_be_slow_but_never_goes_back_in_time():
    crew = new_crew()
    assert give_fix(crew, HERE._replace(unix_s=98), 100, "tracker") == "used"
    assert give_fix(crew, Fix(0, STEP, unix_s=80), 101, "tracker") == "stale"
    assert (view_of(crew, 160)["fix"], view_of(crew, 160)["fix_age_s"]) == ("ok", 62)
    assert view_of(crew, 200)["fix"] == "lost"
    assert crew.vehicle.fix_status == FixStatus("tracker", 98, 0)


def test_a_lesser_source_counts_only_while_the_better_has_no_good_fix():
    crew = new_crew()

    def after(source, fix, time_s):
        return give_fix(crew, fix, time_s, source), vertex_at(crew, time_s)

    near = Fix(0, 2.2 * STEP)
    assert after("tracker", near, 0) == ("used", 2.2)
    assert after("phone", HERE, 0) == ("used", 2)
    assert after("tracker", near, 0) == ("not_needed", 2)
    assert after("gpsd", Fix(45, 9), 1) == ("off_map", 2)
    assert after("gpsd", near, 2) == ("used", 2.2)
    assert after("phone", HERE, 3) == ("not_needed", 2.2)
    assert after("phone", HERE, 8) == ("used", 2)


@pytest.mark.parametrize("is_sent_first", [True, False])
def test_a_parked_vehicle_with_no_fix_stays_where_it_is(crew, is_sent_first):
    if is_sent_first:
        crew.vehicle.wait_at(20, 0.0)
    assert vertex_at(crew, 100) == 2
    crew.vehicle.wait_at(30, 200.0)
    assert [vertex_at(crew, time_s) for time_s in (200.1, 700.7, 9000)] == [2, 2, 2]
    assert (crew.vehicle.status.trip.destination, crew.vehicle.fix_status.lost_s) == (30, 0)
    crew.vehicle.respond(call_at(STREET, "c", 7), 9010.0)
    assert vertex_at(crew, 9100) == 2
    say(crew, "accept", 9100)
    assert vertex_at(crew, 9220) == 4


def test_a_vehicle_that_drives_into_a_tunnel_drives_on(crew):
    crew.vehicle.wait_at(20, 0.0)
    give_fix(crew, Fix(0, 2.5 * STEP, 90, 9), 2)
    assert vertex_at(crew, 122) == 4.5


def test_with_no_source_at_all_the_forecast_is_the_position():
    crew = new_crew(has_receiver=False)
    crew.vehicle.wait_at(20, 0.0)
    assert vertex_at(crew, 120) == 4
    crew.vehicle.respond(call_at(STREET, "c", 9), 120.0)
    assert vertex_at(crew, 900) == 4  # until the crew accepts
