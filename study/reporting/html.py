"""Figures as a report writes them, and the credit for its map."""

from __future__ import annotations

from ...core import wording
from ...maps.store import open_map
from ...scenario.city import City

MISSING = "\N{EN DASH}"


def map_credit(city: City) -> str:
    """What a report that draws the city's streets must say of their source."""
    return open_map(city.map_path).credit if city.map_path else ""


def clock(duration_s: float | None) -> str:
    """Minutes and seconds, as 4:05."""
    return MISSING if duration_s is None else wording.clock(duration_s)


def number(value: float | None, style: str = ",.0f") -> str:
    return MISSING if value is None else format(value, style).replace("-", "\N{MINUS SIGN}")
