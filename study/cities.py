"""Opening a scenario with everything that the lower layers leave to planning."""

from __future__ import annotations

from pathlib import Path

from ..scenario.city import City
from ..scenario.load import load_city
from .planning.placement import place_fleet


def open_city(path: str | Path | None) -> City:
    """A scenario file, or the sample city for None. A `fleet.size` is placed for its demand."""
    return load_city(None if path is None else Path(path), place_fleet=place_fleet)
