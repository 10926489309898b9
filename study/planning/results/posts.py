"""The shortlist of posts, for a service to vet and edit."""

from __future__ import annotations

from dataclasses import dataclass

from ....core.wording import counted
from ....scenario.city import City
from ....scenario.posts import named_posts
from ...reporting.charts import INK, PALETTE
from ...reporting.maps import CityMap
from ...reporting.page import Chart, Table
from .findings import Findings, Section, place_feature, station_file

POSTS_FILE = "posts.csv"


@dataclass(frozen=True)
class PostStudy:
    city: City


def post_findings(study: PostStudy) -> Findings:
    city, region = study.city, study.city.region
    posts = named_posts(region, city.map_path)
    stations = [post for post in posts if post.vertex in region.station_vertices]
    streets = [post for post in posts if post.vertex not in region.station_vertices]
    numbers = range(1, len(streets) + 1)
    city_map = CityMap.of(region)
    city_map.dot(stations, "Station", "s", INK)
    city_map.mark(streets, "Street post", PALETTE[0], numbers)
    rows = [
        (label, post.name, f"{post.lat:.5f}", f"{post.lon:.5f}")
        for label, post in zip(
            [*numbers, *["Station"] * len(stations)], streets + stations, strict=True
        )
    ]
    return Findings(
        kind="posts",
        title=f"Posts in {region.config.name}",
        city=city,
        question="Where may idle units wait?",
        answer=[
            f"Units choose among {counted(len(streets), 'street post')} and "
            f"{counted(len(stations), 'station')}.",
            _origin(city),
            f"Delete the rows of {POSTS_FILE} where no crew can park, move or add others, and then "
            "name the file as positioning.posts in the scenario.",
        ],
        cards=[(f"{len(streets):,}", "street posts"), (f"{len(stations):,}", "stations")],
        sections=[
            Section(
                "The posts",
                "plan.geojson has the same points, to open over a street map in a GIS.",
                Chart(city_map.finish(), "The street posts and the stations"),
                Table(["Post", "Name", "Latitude", "Longitude"], rows),
            )
        ],
        figures={"street_posts": len(streets), "stations": len(stations)},
        features=[
            *(place_feature("post", post) for post in streets),
            *(place_feature("station", post) for post in stations),
        ],
        files={POSTS_FILE: station_file(streets + stations)},
    )


def _origin(city: City) -> str:
    if city.region.config.posts:
        return 'They are those of positioning.posts. With "anywhere" there, a new list is derived.'
    derived = "Each street post is the best place from which to serve some patch of the demand. "
    if city.region.graph.no_waiting is None:
        return derived + (
            "None is on a motorway, but this map does not mark ramps, bridges or tunnels. "
            "Build it again from its source to keep posts off those too."
        )
    return derived + (
        "None is on a motorway, or on a ramp, a bridge or a tunnel that the map's source marks. "
        "Nothing else is known of whether a crew can park there."
    )
