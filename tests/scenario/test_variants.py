from collections import Counter

import numpy as np
import pandas as pd
import pytest
from msgspec.structs import replace

from ambuswarm.core.errors import InputError
from ambuswarm.core.region import Shift
from ambuswarm.study.cities import open_city
from ambuswarm.study.simulation.run import simulate
from support.tables import log_text, town_city, write

STATIONS = "name,lat,lon\nWest,47.106,9.5\nMiddle,47.106,9.504\nEast,47.106,9.514\n"
FLEET = "unit,station,type\nM1,West,ALS\nB1,West,BLS\nB2,East,BLS\nB3,East,BLS\n"
KEYS = """
name = "Base"
places.stations = "s.csv"
fleet.file = "f.csv"
unit_types = [{ name = "ALS", also_serves = "BLS" }, { name = "BLS" }]
periods = [{ name = "rush", hours = "7-9", speed_factors = { primary = 0.7 } }]
closures = [{ box = [9.503, 47.103, 9.505, 47.105] }]
driving.spread = 0.3
survival.table = [[0, 1], [900, 0]]
service.handover_s = { distribution = "gamma", mean = 1200, sd = 300 }
service.call_handling_s = { mean = 60, sd = 30 }
"""


@pytest.fixture
def base(tmp_path):
    return town_city(tmp_path, KEYS, s=STATIONS, f=FLEET)


@pytest.fixture
def variant(tmp_path):
    """From a folder of its own, so that every path must be carried over rightly."""

    def opened(keys="", *, name="what-if", extends="../scenario.toml"):
        (tmp_path / "variants").mkdir(exist_ok=True)
        return open_city(
            write(tmp_path / f"variants/{name}.toml", f"extends = '{extends}'\n{keys}")
        )

    return opened


def homes(city):
    return {unit.id: unit.station.name for unit in city.fleet}


def test_a_variant_that_changes_nothing_is_the_same_city(base, variant, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert variant().region.config.name == "what-if"
    run = simulate(base, policy="nearest", calls=30)
    for same in variant(), open_city("variants/what-if.toml"), open_city(".", {}):
        assert replace(same.region.config, name="Base") == base.region.config
        assert (same.fleet, same.calls) == (base.fleet, base.calls)
        assert simulate(same, policy="nearest", calls=30).calls == run.calls


def test_tables_merge_and_alternatives_give_way(base, variant):
    city = variant(
        """
        service = { handover_s = { mean = 600 }, call_handling_s = { spread = 0.2 } }
        survival.curve = "step"
        unit_types = [{ name = "bls", repositions = false }, { name = "car", transports = false }]
        periods = [{ name = "rush", demand_factor = 2 }, { name = "night", hours = "0-5" }]
        closures = [{ box = [9.507, 47.107, 9.509, 47.109] }]
        """
    )
    rules, config = city.region.rules, city.region.config
    assert (rules.service.handover_s, rules.service.handover_sd_s) == (600, 300)
    assert (rules.service.call_handling.mean_s[0], rules.service.call_handling.spread) == (60, 0.2)
    assert (rules.survival.curve, rules.driving.spread[0]) == ("step", 0.3)
    kinds = [(kind.name, kind.repositions) for kind in rules.unit_types]
    assert kinds == [("ALS", True), ("BLS", False), ("car", True)]
    assert [period.name for period in config.timetable.periods] == [
        "rush",
        "night",
        "other hours",
    ]
    assert (config.timetable.periods[0].speed_factors, len(config.notices)) == (
        {"primary": 0.7},
        2,
    )
    bare = variant("unset = ['closures', 'driving.spread']").region
    assert (bare.config.notices, bare.rules.driving.spread) == ((), (0, 0, 0))


@pytest.mark.parametrize(
    ("keys", "changed"),
    [
        ("stations = [{ name = 'west', closed = true }]", {"M1": "Middle", "B1": "Middle"}),
        (
            "stations = [{ name = 'West', closed = true }, { name = 'Middle', closed = true }]",
            {"M1": "East", "B1": "East"},
        ),
        (
            "stations = [{ name = 'East', closed = true, units_to = 'West' }]",
            {"B2": "West", "B3": "West"},
        ),
        (
            "stations = [{ name = 'East', closed = true, units_to = 'none' }]",
            {"B2": None, "B3": None},
        ),
        (
            "stations = [{ name = 'Port', lat = 47.1, lon = 9.51 }]\n"
            "units = [{ name = 'B1', station = 'Port' }, { add = 2, station = 'port' }]",
            {"B1": "Port", "New-1": "Port", "New-2": "Port"},
        ),
        ("units = [{ name = 'B2', remove = true }]", {"B2": None}),
        ("units = [{ type = 'BLS', remove = 1 }]", {"B3": None}),
        ("units = [{ station = 'West', type = 'BLS', remove = true }]", {"B1": None}),
        ("units = [{ add = 1, type = 'BLS', name = 'B9' }]", {"B9": "Middle"}),
    ],
)
def test_stations_and_units_change_and_the_calls_do_not(base, variant, keys, changed):
    city = variant(keys)
    assert homes(city) == {unit: home for unit, home in (homes(base) | changed).items() if home}
    assert {unit.station for unit in city.fleet} <= set(city.region.config.stations)
    assert sum(kind.count for kind in city.region.rules.unit_types) == len(city.fleet)
    assert city.calls == base.calls


def test_a_station_moves_with_its_units_and_a_unit_is_retyped(base, variant):
    city = variant(
        "stations = [{ name = 'East', lat = 47.1, lon = 9.51 }]\n"
        "units = [{ name = 'B2', type = 'ALS', shifts = 'sat 22-6' }]"
    )
    unit = city.fleet[2]
    assert city.region.graph.position(unit.station.vertex) == pytest.approx((47.1, 9.51))
    assert (unit.type, unit.roster) == ("ALS", (Shift(22 * 3600, 6 * 3600, (5,)),))


def test_a_variant_of_a_variant_applies_after_it(base, variant):
    variant("stations = [{ name = 'West', closed = true }]", name="first")
    city = variant("units = [{ station = 'Middle', remove = 1 }]", extends="first.toml")
    assert homes(city) == {"M1": "Middle", "B2": "East", "B3": "East"}
    with pytest.raises(InputError, match="no station 'West'"):
        variant("units = [{ station = 'West', add = 1 }]", extends="first.toml")


def test_patients_of_a_closed_hospital_go_to_another(tmp_path, variant):
    town_city(tmp_path, "service.hospital_shares = { 'Town Hospital' = 1 }")
    city = variant(
        "hospitals = [{ name = 'New', lat = 47.1, lon = 9.5, handover_s = 60 },"
        " { name = 'Town Hospital', closed = true }]"
    )
    assert [place.name for place in city.region.config.hospitals] == ["New"]
    run = simulate(city, policy="nearest", calls=10)
    assert {record.hospital for record in run.calls} - {None} == {"New"}


def test_what_was_chosen_for_the_base_is_not_chosen_again(tmp_path, variant):
    base = town_city(tmp_path, tagged=False)
    slower = variant("service.on_scene_s = 5000")
    larger = variant("fleet.size = 6")
    assert (slower.fleet, len(larger.fleet)) == (base.fleet, 6)
    for city in slower, larger:
        assert [call.received_s for call in city.calls] == [call.received_s for call in base.calls]


@pytest.mark.parametrize("calls", ["calls.count = 3000", "calls.file = 'c.csv'"])
def test_scaled_demand_keeps_the_calls_of_the_base(tmp_path, variant, calls):
    base = town_city(tmp_path, f"{calls}\ndriving.spread = 0.3", c=log_text(3000, gap_minutes=20))
    by_factor = {factor: variant(f"demand.scale = {factor}") for factor in (0.5, 1.1, 2.4)}
    for factor, city in by_factor.items():
        times_s = [call.received_s for call in city.calls]
        assert len(times_s) == pytest.approx(3000 * factor, rel=0.05)
        assert times_s == sorted(times_s)
        assert base.calls[0].received_s <= times_s[0] <= times_s[-1] <= base.calls[-1].received_s
        assert len({call.id for call in city.calls}) == len(times_s)
        rates = [one.region.config.demand.calls_per_hour[0] for one in (city, base)]
        assert rates[0] == pytest.approx(factor * rates[1])
        drawn = city.source.draw(count=200, seed=5)
        assert (len(drawn), drawn[:50]) == (200, city.source.draw(count=50, seed=5))
    less, more, most = (set(city.calls) for city in by_factor.values())
    assert less < set(base.calls) < more < most


def test_demand_grows_only_in_the_area(tmp_path, variant):
    base = town_city(tmp_path, "calls.count = 4000")
    for area in "box = [9.499, 47.099, 9.503, 47.103]", "lat = 47.101, lon = 9.501, radius_m = 150":
        city = variant(f"demand_changes = [{{ factor = 3, {area} }}]")
        before, after = (
            Counter(call.lat < 47.103 and call.lon < 9.503 for call in one.calls)
            for one in (base, city)
        )
        assert after[False] == before[False]
        assert after[True] == pytest.approx(3 * before[True], rel=0.15)
        graph, region = city.region.graph, city.region
        is_inside = ((graph.lat < 47.103) & (graph.lon < 9.503))[region.demand_vertices]
        expected = np.dot(region.demand_shares[0], is_inside)
        assert expected == pytest.approx(after[True] / len(city.calls), rel=0.15)


def test_changes_from_python_may_hold_a_table_and_unset_a_key(base, tmp_path):
    fleet = pd.DataFrame({"unit": ["X"], "station": ["East"]})
    city = open_city(tmp_path, {"fleet": {"file": fleet}, "closures": None, "name": "Lean"})
    assert (homes(city), city.region.config.notices) == ({"X": "East"}, ())
    assert city.calls == base.calls


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("stations = [{ name = 'Wets', closed = true }]", r"stations\[1\]: .*Did you mean 'West'"),
        ("stations = [{ name = 'West' }]", "give lat and lon, or else closed"),
        ("stations = [{ name = 'P', lat = 9.5, lon = 47.1 }]", "not swapped"),
        ("stations = [{ name = 'West', closed = true, units_to = 'Est' }]", "mean 'East'"),
        ("hospitals = [{ name = 'Town', closed = true }]", "'Town Hospital'"),
        ("units = [{ name = 'M2', remove = true }]", "no unit 'M2'"),
        ("units = [{ remove = 5 }]", "has 4 such units"),
        ("units = [{ remove = true }]", "leave no unit"),
        ("units = [{ remove = 'M1' }]", "should be true, or a number"),
        ("units = [{ add = 1, name = 'M1' }]", "'M1' already"),
        ("units = [{ add = 1, type = 'ASL' }]", "no unit type 'ASL'"),
        ("units = [{ add = 1, shifts = 'nights' }]", "not a span of time"),
        ("units = [{ station = 'West' }]", "give add, remove"),
        ("closures = [{ box = [1, 1, 2, 2] }]", r"closures\[1\]: There is no road"),
        ("demand_changes = [{ factor = 0 }]", "next to no calls"),
        ("demand_changes = [{ factor = 2, lat = 47.1 }]", "go together"),
        ("demand_changes = [{ factor = 2, box = [47, 9, 48, 10] }]", "no road in that area"),
        ("unset = ['driving.spred']", "Did you mean 'driving.spread'"),
        ("servce.turnout_s = 1", "what-if.toml: unknown key 'servce'"),
    ],
)
def test_a_fault_in_a_variant_is_named(base, variant, keys, message):
    with pytest.raises(InputError, match=message):
        variant(keys)


def test_a_base_that_is_missing_or_in_a_circle_is_named(variant, tmp_path):
    with pytest.raises(InputError, match=r"extends 'none\.toml', but there is no file"):
        variant(extends="none.toml")
    write(tmp_path / "variants/other.toml", "extends = '../variants/what-if.toml'")
    with pytest.raises(InputError, match=r"cannot extend itself: .*what-if.* extends .*other"):
        variant(extends="other.toml")
