"""A kit's table of posts saves searches, and changes no answer."""

import shutil
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from msgspec import structs

from ambuswarm.core.errors import InputError
from ambuswarm.core.local_view import LocalView, Roads
from ambuswarm.core.region import DemandPoints, Region, RoutingCache
from ambuswarm.core.timetable import Period, Timetable
from ambuswarm.scenario.kit import TABLE_FILE, open_kit, write_unit_kit
from support.policies import city_of
from support.towns import grid

FORMATS = Path(__file__).parents[1] / "formats"
PERIODS = Period("day"), Period("rush", {"residential": 0.5}), Period("night")


def write_kit(folder, side=12):
    timetable = Timetable(0, "UTC", PERIODS, tuple(hour % 3 for hour in range(168)))
    city = city_of(grid(side), [5, 60], timetable=timetable)
    config = city.region.config
    demand = DemandPoints(config.demand.vertices, 3 * config.demand.shares, (4, 4, 4))
    city = replace(city, region=Region(city.region.graph, structs.replace(config, demand=demand)))
    folder.mkdir(exist_ok=True)
    write_unit_kit(folder, city, city.fleet[0])
    return city


def scores(region, period=0):
    """Of every post in sight, and the vertices that were searched to find them."""
    routing, (own, *others) = RoutingCache(region), region.posts[:3]
    roads = Roads(routing, routing.router(period), period)
    view = LocalView(roads, place=own, home=own, post=own, neighbours=dict(enumerate(others)))
    return view.survival_savings_s(view.posts).tolist(), routing.cache.searched


@pytest.mark.parametrize("period", range(3))
def test_a_unit_scores_posts_from_its_kit_with_no_search(tmp_path, period):
    expected, searched = scores(write_kit(tmp_path).region, period)
    assert searched > 1000
    assert scores(open_kit(tmp_path).region, period) == (expected, 0)


def test_a_table_that_is_missing_or_for_another_map_is_passed_over(tmp_path):
    expected = scores(write_kit(tmp_path / "one").region)
    write_kit(tmp_path / "other", side=11)
    shutil.copy(tmp_path / "other" / TABLE_FILE, tmp_path / "one")
    assert scores(open_kit(tmp_path / "one").region) == expected
    (tmp_path / "one" / TABLE_FILE).unlink()
    assert scores(open_kit(tmp_path / "one").region) == expected


@pytest.mark.parametrize(("index", "is_sealed"), [(-1, False), (3, True), (9, True), (-2, True)])
def test_a_damaged_table_is_refused_even_with_a_right_checksum(tmp_path, index, is_sealed):
    write_kit(tmp_path)
    table = np.fromfile(tmp_path / TABLE_FILE, "<i4")
    table[index] = 2**30
    if is_sealed:
        table[2] = zlib.crc32(table[3:].data) >> 1
    table.tofile(tmp_path / TABLE_FILE)
    with pytest.raises(InputError, match=r"posts\.table is damaged"):
        open_kit(tmp_path)


def test_the_stored_example_opens():
    region = open_kit(FORMATS / "posts-v1").region
    assert all(map(region.post_name, region.posts))
    savings_s, searched = scores(region)
    assert (max(savings_s) > 0, searched) == (True, 0)
