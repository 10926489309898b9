"""Opening a scenario with everything that the lower layers leave to planning."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..maps.store import CompiledMap
from ..scenario.city import City
from ..scenario.load import build_city, load_city
from ..scenario.settings.file import parse_settings
from .planning.placement import place_fleet


def open_city(path: str | Path | None, changes: Mapping[str, Any] | None = None) -> City:
    """A scenario file, or the sample city for None. A `fleet.size` is placed for its demand.

    `changes` make a variant of it, and have the keys of a file that extends it.
    """
    return load_city(None if path is None else Path(path), place_fleet=place_fleet, changes=changes)


def city_on_map(compiled: CompiledMap, name: str, units: int) -> City:
    """A fleet of this size on a bare map, with every other key at its default."""
    settings = parse_settings({"name": name[:100], "fleet": {"size": units}}, Path())
    return build_city(settings, compiled, place_fleet=place_fleet)
