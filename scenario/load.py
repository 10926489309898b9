"""From a scenario file, or from a graph in memory, to a city that is ready to run."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.errors import InputError
from ..maps import SAMPLE_SCENARIO
from ..maps.load import load_map
from ..maps.store import CompiledMap
from .build import build_city as build_city
from .city import City
from .homes import PlaceFleet
from .settings.file import changed_settings, parse_settings, read_settings, scenario_file
from .settings.schema import Settings
from .tables.headers import folded_name

if TYPE_CHECKING:
    import networkx as nx


def load_city(
    path: Path | None, *, place_fleet: PlaceFleet, changes: Mapping[str, Any] | None = None
) -> City:
    """None is the sample city. `place_fleet` gives homes to a fleet that is only a size.

    `changes` are the keys of a variant. A pandas or GeoPandas table may stand for any file.
    """
    if changes is None:
        return build_city(*open_scenario(path or SAMPLE_SCENARIO), place_fleet=place_fleet)
    if not isinstance(changes, Mapping):
        raise InputError('Give changes as a dict of keys, such as {"demand": {"scale": 1.1}}.')
    with tempfile.TemporaryDirectory(prefix="ambuswarm-") as folder:
        keys = _as_in_a_file(changes, Path(folder, "table"))
        return build_city(*open_scenario(path or SAMPLE_SCENARIO, keys), place_fleet=place_fleet)


def open_scenario(
    path: Path, changes: Mapping[str, Any] | None = None
) -> tuple[Settings, CompiledMap]:
    """A scenario's keys and map, without its tables. A folder stands for its scenario.toml."""
    path = scenario_file(path)
    settings, folder = read_settings(path), path.parent
    if changes is not None:
        settings, folder = changed_settings(settings, changes, folder), Path()
    if settings.map.source is None:
        raise InputError(f'{path} names no map. Add a [map] section with source = "FILE".')
    return settings, _open_map(settings, settings.map.source, folder)


def city_from_graph(graph: nx.Graph[Any], *, place_fleet: PlaceFleet, **keys: Any) -> City:
    """A city on an OSMnx or NetworkX graph.

    `keys` are those of the scenario file, as in `fleet={"size": 8}`. A pandas or GeoPandas table
    may stand for any file.
    """
    with tempfile.TemporaryDirectory(prefix="ambuswarm-") as folder:
        settings = parse_settings(_as_in_a_file(keys, Path(folder, "table")), Path())
        if settings.map.source is not None:
            raise InputError("Give a graph or map.source, not both.")
        return build_city(settings, _open_map(settings, graph, Path()), place_fleet=place_fleet)


def _as_in_a_file(value: Any, stem: Path) -> Any:
    """Plain Python values, with each table written to a file that is named after its key."""
    if isinstance(value, Mapping):
        parts = {key: stem.with_name(f"{stem.name}.{folded_name(str(key))}") for key in value}
        return {key: _as_in_a_file(value[key], part) for key, part in parts.items()}
    if isinstance(value, list | tuple):
        return list(_as_in_a_file(dict(enumerate(value)), stem).values())
    if hasattr(value, "to_csv"):
        table = value.to_crs(4326) if getattr(value, "crs", None) else value
        table.to_csv(stem, index=any(table.index.names))
        return stem
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else value


def _open_map(settings: Settings, source: str | nx.Graph[Any], folder: Path) -> CompiledMap:
    return load_map(
        source,
        speeds_kmh=settings.map.speeds_kmh,
        use_maxspeed=settings.map.use_maxspeed,
        box=settings.map.box,
        folder=folder,
        vehicle=settings.map.vehicle.model_dump(exclude_defaults=True),
        centrelines=settings.map.centrelines.model_dump(exclude_defaults=True),
    )
