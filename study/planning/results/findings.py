"""What a study found, in the one form from which the terminal, report and files are made."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from ....core.region import Place, UnitSpec
from ....scenario.city import City
from ....scenario.inputs.fleet import fleet_table

Feature = dict[str, Any]


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[object]]


class Chart(NamedTuple):
    figure: Figure
    caption: str


class Section(NamedTuple):
    title: str
    text: str
    chart: Chart | None
    table: Table
    is_key: bool = False  # its table is also printed on the terminal
    is_folded: bool = False  # its table only repeats the chart


@dataclass(frozen=True)
class Findings:
    kind: str  # the `plan` command that asks this question
    title: str
    city: City
    question: str
    answer: list[str]  # the main sentence first
    cards: list[tuple[str, str]]  # a figure and what it is
    sections: list[Section]
    figures: dict[str, Any]  # for plan.json
    features: list[Feature]
    files: Mapping[str, Table] = field(default_factory=dict)  # CSV files by name


def feature(kind: str, lat: float, lon: float, **properties: object) -> Feature:
    return {
        "type": "Feature",
        "geometry": {"type": "Point", "coordinates": [round(lon, 7), round(lat, 7)]},
        "properties": {"kind": kind, **properties},
    }


def place_feature(kind: str, place: Place, **properties: object) -> Feature:
    return feature(kind, place.lat, place.lon, name=place.name, **properties)


def station_file(stations: Sequence[Place]) -> Table:
    rows = [(place.name, round(place.lat, 7), round(place.lon, 7)) for place in stations]
    return Table(["name", "lat", "lon"], rows)


def fleet_file(fleet: Sequence[UnitSpec]) -> Table:
    columns, rows = fleet_table(fleet)
    width = len(columns) if any(unit.has_shifts or unit.type for unit in fleet) else 2
    return Table(columns[:width], [row[:width] for row in rows])


def span(duration_s: float) -> str:
    """As a person would say it: "8 min" or "7 min 30 s"."""
    minutes, seconds = divmod(round(duration_s), 60)
    parts = [f"{minutes:,} min"] * bool(minutes) + [f"{seconds} s"] * (seconds > 0 or not minutes)
    return " ".join(parts)


def spans(by_priority_s: Sequence[float]) -> str:
    texts = ["none" if limit_s == float("inf") else span(limit_s) for limit_s in by_priority_s]
    return texts[0] if len(set(texts)) == 1 else "{}, {} and {} by priority".format(*texts)


def percent(share: float) -> str:
    """Never rounds up to all, or down to none."""
    return f"{min(max(share, 0.001), 0.999) if 1e-9 < share < 1 - 1e-9 else share:.1%}"
