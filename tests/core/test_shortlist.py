"""The derived posts: how good they are, where they may not be, and their names."""

from dataclasses import replace
from pathlib import Path

import pytest

from ambuswarm.maps.load import load_map
from ambuswarm.scenario.kit import open_kit
from ambuswarm.scenario.posts import named_posts
from ambuswarm.study.solvers.interchange import quick_median, total_cost
from support.osm import Extract, at
from support.swarms import travel_table_ms
from support.towns import grid, region_of


@pytest.mark.parametrize("units", [3, 5, 8])
def test_a_dozen_posts_for_each_unit_serve_nearly_as_well_as_every_junction(units):
    graph = grid(20, times_s=range(20, 90))
    region = region_of(graph, stations=[7])
    assert 50 <= len(region.posts) <= 12 * 8 + 1
    assert 7 in region.posts
    everywhere = travel_table_ms(graph).astype(float)
    listed = everywhere[list(region.posts)]
    best, found = (total_cost(costs, quick_median(costs, units)) for costs in (everywhere, listed))
    assert found < 1.03 * best


def test_no_post_is_derived_where_no_vehicle_may_wait():
    graph = grid(20)
    barred = region_of(graph).posts
    others = region_of(replace(graph, no_waiting=barred)).posts
    assert len(others) > 50
    assert not set(others) & set(barred)


@pytest.mark.parametrize(
    ("tags", "is_barred"),
    [
        ({"highway": "motorway", "oneway": "no"}, True),
        ({"highway": "primary_link"}, True),
        ({"bridge": "viaduct"}, True),
        ({"tunnel": "yes"}, True),
        ({"bridge": "no"}, False),
    ],
)
def test_posts_keep_off_motorways_ramps_bridges_and_tunnels(tmp_path, tags, is_barred):
    """The middle road is 1.1 km long, so two vertices lie along it."""
    town = Extract().road((0, 0), (0, 2), name="South Road").road((0, 12), (0, 14), name="Top Road")
    town.road((-1, 2), (0, 2), name="Elm Street").road((0, 12), (1, 12)).road(
        (0, 2), (0, 12), **tags
    )
    (tmp_path / "town.osm").write_text(town.xml())
    compiled = load_map(tmp_path / "town.osm")
    posts = named_posts(region_of(compiled.graph, hospitals=()), compiled.path)
    between = [post for post in posts if at(0, 2)[0] < post.lat < at(0, 12)[0]]
    assert len(between) == (0 if is_barred else 2)
    assert len({post.name for post in posts}) == len(posts) == 6 + len(between)
    corner = next(post for post in posts if (post.lat, post.lon) == at(0, 2))
    assert corner.name.startswith("Elm Street & South Road")


def test_a_kit_of_the_last_release_derives_its_posts():
    region = open_kit(Path(__file__).parents[1] / "formats/kit-v2").region
    assert (region.config.shortlist, region.graph.no_waiting) == ((), None)
    assert region.station_vertices < set(region.posts)
