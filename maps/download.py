"""Downloading a place or a box through OSMnx."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from urllib.parse import urlsplit

import numpy as np
import osmnx
import requests
import shapely
from osmnx._errors import InsufficientResponseError

from ..core.errors import InputError
from .geometry import Box
from .landmarks import NAME_KEYS, street_names
from .sites import SITE_TAGS, Feature, read_features, with_sites
from .streets import StreetCollector, Streets
from .tags import BARRIER_KEYS, CANDIDATE_FILTERS, ROAD_KEYS, stops_ambulances
from .text import plain_name
from .vehicle import VAN, VehicleSize

LARGEST_AREA_KM2 = 25_000

_FIRST_CONTACT_S = 20
_EQUAL_AREA = "epsg:6933"
_ONLY_NUMBERS = re.compile(r"[-+\d.\s]+(,[-+\d.\s]*)+")
_INSTEAD = "or download an extract (.osm.pbf) and give that file"
# The values of `oneway` for which OSMnx turns a way round.
_TURNED = {"-1", "reverse", "T"}

Area = shapely.Polygon | shapely.MultiPolygon


def download_streets(query: str, vehicle: VehicleSize = VAN) -> Streets:
    """`query` is a place name or "west,south,east,north"."""
    with _osmnx_settings():
        try:
            area, place = _find_area(query)
            # With no contact, OSMnx would wait a minute before it tried again and failed.
            requests.get(
                f"{osmnx.settings.overpass_url.rstrip('/')}/status",
                headers={"User-Agent": osmnx.settings.http_user_agent},
                **{"timeout": _FIRST_CONTACT_S, **osmnx.settings.requests_kwargs},
            )
            streets, features = _download_roads(area, query, vehicle), _download_features(area)
        except requests.RequestException as error:
            server = urlsplit(str(error.request.url)).hostname if error.request else None
            raise InputError(
                f"No file is named {query!r}, and {server or 'the map server'} cannot be reached "
                "to download it. "
                f"Check your connection, {_INSTEAD}."
            ) from error
    return with_sites(replace(streets, report=replace(streets.report, place=place)), features)


@contextmanager
def _osmnx_settings() -> Iterator[None]:
    """OSMnx's settings are global, so a caller's own are put back afterwards."""
    settings = osmnx.settings
    changes = {
        "nominatim_url": os.environ.get("AMBUSWARM_NOMINATIM_URL") or settings.nominatim_url,
        "overpass_url": os.environ.get("AMBUSWARM_OVERPASS_URL") or settings.overpass_url,
        "use_cache": False,  # it would leave a folder in the working directory
        "all_oneway": True,  # each way comes once, and its tags say how it may be driven
        "useful_tags_way": [*ROAD_KEYS, *NAME_KEYS],
        "useful_tags_node": list(BARRIER_KEYS),
        "requests_kwargs": {**settings.requests_kwargs, "hooks": {"response": _check_answer}},
    }
    before = {name: getattr(settings, name) for name in changes}
    vars(settings).update(changes)
    try:
        yield
    finally:
        vars(settings).update(before)


def _check_answer(response: requests.Response, **_: Any) -> None:
    """Refuses a bad answer. OSMnx would retry a busy server for ever, and accept half a map."""
    address = urlsplit(response.url)
    if address.path.endswith("/status") or response.is_redirect:
        return
    if problem := _problem(response, from_overpass=address.path.endswith("/interpreter")):
        raise InputError(f"{address.hostname} answered {problem}. Try again later, {_INSTEAD}.")


def _problem(response: requests.Response, *, from_overpass: bool) -> str:
    if not response.ok:
        return f"HTTP {response.status_code}"
    try:
        answer = response.json()
    except ValueError:
        answer = None
    match answer:
        case {"remark": str(remark)} if "error" in remark:
            return repr(plain_name(remark))
        case {"elements": list()} if from_overpass:
            return ""
        case list() if not from_overpass:
            return ""
    return "something that is not map data"


def _find_area(query: str) -> tuple[Area, str]:
    area, place = (
        (_box_area(Box.parse(query)), "") if _ONLY_NUMBERS.fullmatch(query) else _geocode(query)
    )
    area_km2 = shapely.area(osmnx.projection.project_geometry(area, to_crs=_EQUAL_AREA)[0]) / 1e6
    if area_km2 > LARGEST_AREA_KM2:
        raise InputError(
            f"{place or query!r} covers {area_km2:,.0f} km², and a download may cover "
            f"{LARGEST_AREA_KM2:,}. Give a smaller area, {_INSTEAD}."
        )
    return area, place


def _box_area(box: Box) -> Area:
    if box.west > box.east:
        raise InputError(f"A download cannot span the 180th meridian. Give one side, {_INSTEAD}.")
    return shapely.box(*box)


def _geocode(query: str) -> tuple[Area, str]:
    try:
        found = osmnx.geocode_to_gdf(query).iloc[0]
    except (InsufficientResponseError, TypeError) as error:
        raise InputError(
            f"{query!r} is neither a file nor a place with a known boundary. Add its region and "
            "country, or give a box as west,south,east,north."
        ) from error
    return shapely.buffer(found.geometry, 0), plain_name(str(found.display_name))


def _download_roads(area: Area, query: str, vehicle: VehicleSize) -> Streets:
    try:
        graph = osmnx.graph_from_polygon(
            area, custom_filter=list(CANDIDATE_FILTERS), simplify=False, retain_all=True
        )
    except InputError:
        raise
    except ValueError as error:
        raise InputError(
            f"OpenStreetMap has no roads in {query!r}. A box is west,south,east,north."
        ) from error
    collector = StreetCollector(vehicle)
    roads = {}
    nodes_of: dict[int, list[int]] = defaultdict(list)
    for tail, head, tags in graph.edges(data=True):
        nodes_of[tags["osmid"]] += tail, head
    for tail, head, tags in graph.edges(data=True):
        if tags["osmid"] not in roads:
            roads[tags["osmid"]] = collector.read(_texts(tags), nodes_of[tags["osmid"]])
        if road := roads[tags["osmid"]]:
            ends = (head, tail) if tags.get("oneway") in _TURNED else (tail, head)
            collector.add(road, ends, names=street_names(tags))
    for node, tags in graph.nodes(data=True):
        if "barrier" in tags and stops_ambulances(_texts(tags), vehicle):
            collector.barriers.add(node)
    nodes = [graph.nodes[node] for node in collector.node_ids()]
    streets = collector.streets(np.array([(n["y"], n["x"]) for n in nodes]).reshape(-1, 2))
    # The graph has an edge for each segment, and the report counts ways.
    drivable = [road for road in roads.values() if road]
    report = replace(
        streets.report,
        ways=len(drivable),
        unread_speed_limits=sum(road.limit_unread for road in drivable),
    )
    return replace(streets, report=report)


def _download_features(area: Area) -> list[Feature]:
    wanted: dict[str, bool | str | list[str]] = {
        key: [value for other, value in SITE_TAGS if other == key] for key, _ in SITE_TAGS
    }
    try:
        table = osmnx.features_from_polygon(area, wanted)
    except InsufficientResponseError:
        return []
    features = []
    for row in table.to_dict("records"):
        outline = tuple((lat, lon) for lon, lat in shapely.get_coordinates(row["geometry"]))
        features += [replace(feature, outline=outline) for feature in read_features(_texts(row))]
    return features


def _texts(values: dict[Any, Any]) -> dict[str, str]:
    """The tags among OSMnx's attributes."""
    return {key: value for key, value in values.items() if isinstance(value, str)}
