"""What a study found, in the one form from which the terminal, report and files are made."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ....core.region import Place, UnitSpec
from ....core.rules import ANY_AMBULANCE
from ....core.wording import listed
from ....scenario.city import City
from ....scenario.inputs.fleet import fleet_table
from ...reporting.page import Chart, Table
from ..fleet_mix import type_counts
from ..fleet_size import Target

Feature = dict[str, Any]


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
    header, rows = fleet_table(fleet)
    width = len(header) if any(unit.has_shifts or unit.type for unit in fleet) else 2
    return Table(header[:width], [row[:width] for row in rows])


def fleet_files(fleets: Mapping[str, Sequence[UnitSpec]]) -> dict[str, Table]:
    """One for each policy."""
    files: dict[str, Table] = {}
    for policy, fleet in fleets.items():
        stem = re.sub(r"[^\w+]+", "-", policy).strip("-").lower()[-60:]
        repeats = sum(name.startswith(f"fleet-{stem}.") for name in files)
        files[f"fleet-{stem}{f'.{repeats + 1}' * bool(repeats)}.csv"] = fleet_file(fleet)
    return files


def target_text(target: Target) -> str:
    calls = "calls" if target.priority is None else f"priority {target.priority} calls"
    unit = "an ambulance" if target.need == ANY_AMBULANCE else target.need
    within = f"within {span(target.within_s)}"
    return f"{target.share * 100:g}% of {calls} {f'with {unit} ' if unit else ''}{within}"


def others_sentence(city: City, others: Sequence[UnitSpec]) -> str:
    counts = type_counts(city.region, others)
    kinds = listed(f"{count} {name}" for name, count in counts.items())
    return f" The scenario's other units ({kinds}) stay, and are not counted." if others else ""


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
