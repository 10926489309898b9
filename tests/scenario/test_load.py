from datetime import datetime
from pathlib import Path

import geopandas as gpd
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from shapely import Point

from ambuswarm.core.errors import InputError
from ambuswarm.scenario.city import LEAD_IN_S
from ambuswarm.scenario.load import city_from_graph
from ambuswarm.study.cities import open_city
from ambuswarm.study.planning.placement import place_fleet
from support.tables import corner, log_text, town_city, write

STATIONS = "name,lat,lon\nWest,47.106,9.5\nEast,47.106,9.514\n"


def names(places):
    return [place.name for place in places]


def positions(city, vertices):
    return {city.region.graph.position(vertex) for vertex in vertices}


def test_a_map_alone_is_enough_and_every_assumption_is_told(tmp_path):
    city = town_city(tmp_path)
    config = city.region.config
    assert (names(config.hospitals), names(config.stations)) == (
        ["Town Hospital"],
        ["North Base"],
    )
    assert (len(city.fleet), len(city.calls), city.call_seed) == (3, 1000, 0)
    told = "\n".join(city.notes)
    for part in ("1 hospital from the map's tags", "'Island Clinic'", "3 units", "36 calls a day"):
        assert part in told
    assert {path.name for path in tmp_path.iterdir()} == {"town.osm", "scenario.toml"}
    assert open_city(tmp_path).calls == city.calls


def test_with_no_places_at_all_stations_are_chosen(tmp_path):
    city = town_city(tmp_path, "fleet.size = 2\npositioning.posts = 'stations'", tagged=False)
    homes = {unit.station for unit in city.fleet}
    assert set(city.region.config.stations) == homes
    assert set(city.region.config.posts) == {home.vertex for home in homes}
    assert "no hospital" in city.notes[0]


def test_listed_places_replace_the_tagged_ones(tmp_path):
    keys = "places = {stations = 's.csv', hospitals = [{name = 'H', lat = 47.1, lon = 9.5}]}"
    config = town_city(tmp_path, keys, s=STATIONS).region.config
    assert (names(config.hospitals), names(config.stations)) == (["H"], ["West", "East"])
    assert town_city(tmp_path, "places.hospitals = []").region.config.hospitals == ()
    with pytest.raises(InputError, match="hospital 'H' is farther"):
        town_city(tmp_path, "places.hospitals = [{name = 'H', lat = 9.5, lon = 47.1}]")


def test_posts_are_anywhere_or_from_a_list(tmp_path):
    assert town_city(tmp_path).region.config.posts is None
    city = town_city(tmp_path, "positioning.posts = 'p.csv'", p=STATIONS)
    assert positions(city, city.region.config.posts) == {corner(3, 0), corner(3, 7)}


def test_a_call_file_keeps_its_times_priorities_and_care(tmp_path):
    calls = (
        "id,time,lat,lon,priority,on_scene_s,handover_s\n"
        "b,2024-05-06T10:30:00Z,47.1,9.5,3,,\n"
        "a,2024-05-06T12:00:00,47.1021,9.5041,2,60,120\n"
    )
    keys = "timezone = 'Europe/Vaduz'\ncalls.file = 'c.csv'\nservice.on_scene_s = 777"
    city = town_city(tmp_path, keys, c=calls)
    assert [
        (call.id, call.received_s - LEAD_IN_S, call.priority, *times_of(call.care))
        for call in city.calls
    ] == [("a", 0, 2, 60, 120), ("b", 1800, 3, 777, None)]
    assert positions(city, [city.calls[0].vertex]) == {corner(1, 2)}
    local = city.region.timetable.local_time(LEAD_IN_S)
    assert (local.replace(tzinfo=None), city.call_seed) == (datetime(2024, 5, 6, 12), None)


def times_of(care):
    return care.on_scene_s, care.handover_s


def test_the_calls_to_come_do_not_shape_the_demand(tmp_path):
    keys = "calls.file = 'c.csv'\ndemand.history = 'h.csv'\nfleet.size = 2"
    one, other = (
        town_city(tmp_path, keys, h=log_text(60), c=calls).region.config.demand
        for calls in (log_text(30), log_text(90, gap_minutes=5, at=lambda _: (0, 0)))
    )
    assert one == other
    assert one.calls_per_hour == pytest.approx([1])


def test_care_times_are_learnt_from_history_unless_set(tmp_path):
    header, *rows = log_text(40).splitlines()
    cares = [",400,", ",800,1000"] * 20
    history = "\n".join([f"{header},on_scene_s,handover_s", *map(str.__add__, rows, cares), ""])
    service = town_city(tmp_path, "demand.history = 'h.csv'", h=history).region.rules.service
    assert (service.on_scene_s, service.handover_s, service.transport_share) == (600, 1000, 0.5)
    assert (service.on_scene_sd_s, service.handover_sd_s) == (pytest.approx(200, rel=0.02), 0)
    city = town_city(tmp_path, "demand.history = 'h.csv'\nservice.on_scene_s = 50")
    assert city.region.rules.service.on_scene_s == 50


def test_periods_set_speeds_rates_and_places(tmp_path):
    keys = """
        calls = {per_day = 240, count = 5000}
        [[periods]]
        name = "night"
        hours = "22-6"
        demand_factor = 0.25
        weights = "bars.csv"
        speed_factors = {primary = 2}
    """
    city = town_city(tmp_path, keys, bars="lat,lon,weight\n47.1,9.5,1\n")
    region, timetable = city.region, city.region.timetable
    assert timetable.period_by_hour == (*[0] * 6, *[1] * 16, 0, 0) * 7
    assert region.config.demand.calls_per_hour == pytest.approx([10 / 3, 40 / 3])
    speed_up = region.streets(1).travel_ms / region.streets(0).travel_ms
    assert sorted(set(speed_up.round(2))) == [1, 2]
    at_night = [call.vertex for call in city.calls if timetable.period_at(call.received_s) == 0]
    assert positions(city, at_night) == {corner(0, 0)}
    assert positions(city, region.demand_vertices[region.demand_shares[0] > 0]) == {corner(0, 0)}
    assert len(at_night) / 5000 == pytest.approx(1 / 9, rel=0.12)


def test_skipped_rows_are_told_and_listed_in_a_file(tmp_path):
    city = town_city(
        tmp_path, "calls.file = 'c.csv'", c=log_text(3) + "x,2024-05-07T00:00,48,9,1\n"
    )
    told = next(note for note in city.notes if "listed in" in note)
    assert '\n5,"farther from' in Path(told.partition("listed in ")[2][:-1]).read_text()
    assert len(city.calls) == 3


@pytest.mark.parametrize(
    ("keys", "table", "cause"),
    [
        ("calls.file = 'none.csv'", "", "none.csv does not exist"),
        ("calls.file = 't.csv'", log_text(1).replace(",1\n", ",0\n"), "line 2: a priority is 1, 2"),
        (
            "calls.file = 't.csv'",
            "time,lat,lon\n1/2/24 8:00,47.1,9.5\n",
            "`ambuswarm calls import`",
        ),
        ("places.stations = 't.csv'", "name,lat,lon\nA,9.5,47.1\n", "swapped"),
    ],
)
def test_a_bad_table_names_its_cause(tmp_path, keys, table, cause):
    with pytest.raises(InputError, match=cause):
        town_city(tmp_path, keys, t=table)


def test_a_scenario_needs_a_map(tmp_path):
    with pytest.raises(InputError, match="names no map"):
        open_city(write(tmp_path / "scenario.toml", "name = 'Nowhere'"))


def test_a_city_from_a_graph_in_memory():
    graph = nx.grid_2d_graph(4, 4)
    for node, values in graph.nodes(data=True):
        values["y"], values["x"] = corner(*node)
    city = city_from_graph(
        graph,
        place_fleet=place_fleet,
        fleet={"size": np.int64(2)},
        calls={"per_day": np.float32(30), "count": 20},
        places={
            "hospitals": gpd.GeoDataFrame(geometry=[Point(9.504, 47.102)], crs=4326).to_crs(32632),
            "stations": pd.DataFrame({"name": ["S"], "lat": [47.1], "lon": [9.5]}).set_index(
                "name"
            ),
        },
    )
    assert (len(city.fleet), len(city.calls), city.source.calls_per_day) == (2, 20, 30)
    assert positions(city, city.region.hospital_vertices) == {corner(1, 2)}
    assert names(city.region.config.stations) == ["S"]
    assert city.map_path.is_file()


def test_the_sample_city_needs_no_assumption():
    city = open_city(None)
    assert (len(city.fleet), len(city.region.demand_vertices), city.notes) == (10, 500, ())


@pytest.mark.realdata
@pytest.mark.parametrize(
    ("name", "counts"), [("edmonton", (16, 17, 5, 2000)), ("san-francisco", (20, 45, 13, 1985))]
)
def test_real_cities(real_data, name, counts):
    city = open_city(real_data / "cities" / name / "scenario.toml")
    config = city.region.config
    assert tuple(map(len, (city.fleet, config.stations, config.hospitals, city.calls))) == counts
    assert city.notes == ()
