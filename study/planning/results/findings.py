"""What a study found, in the one form from which the terminal, report and files are made."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ....core.region import Place, UnitSpec
from ....core.rules import ANY_AMBULANCE
from ....core.wording import counted, listed, span
from ....scenario.basis import baseline_check
from ....scenario.city import City
from ....scenario.inputs.fleet import fleet_table
from ...policies.registry import CURRENT
from ...reporting.page import Chart, Styled, Table
from ..fleet_mix import type_counts, type_name
from ..fleet_size import FleetTrial, Target

Feature = dict[str, Any]


class Section(NamedTuple):
    title: str
    text: str
    chart: Chart | None
    table: Table
    is_key: bool = False  # its table is also printed on the terminal
    is_folded: bool = False  # its table is detail that few will want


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
    """A fleet file for each policy, by the file's name."""
    files: dict[str, Table] = {}
    for policy, fleet in fleets.items():
        stem = re.sub(r"[^\w+]+", "-", policy).strip("-").lower()[-60:]
        repeats = sum(name.startswith(f"fleet-{stem}.") for name in files)
        file_name = f"fleet-{stem}.{repeats + 1}.csv" if repeats else f"fleet-{stem}.csv"
        files[file_name] = fleet_file(fleet)
    return files


def target_text(target: Target) -> str:
    calls = "calls" if target.priority is None else f"priority {target.priority} calls"
    unit = "an ambulance" if target.need == ANY_AMBULANCE else target.need
    within = f"within {span(target.within_s)}"
    return f"{target.share * 100:g}% of {calls} {f'with {unit} ' if unit else ''}{within}"


def units_text(city: City, units: Sequence[UnitSpec]) -> str:
    """A count of units, such as "12 units (7 ALS, 5 BLS)"."""
    counts = type_counts(city.region, units)
    kinds = listed(f"{count} {name}" for name, count in sorted(counts.items()))
    return counted(len(units), "unit") + (f" ({kinds})" if any(counts) else "")


def others_sentence(city: City, others: Sequence[UnitSpec]) -> str:
    text = f" Each fleet also keeps {units_text(city, others)}, which the figures leave out."
    return text if others else ""


def fleet_changes(city: City, fleet: Sequence[UnitSpec]) -> tuple[str, list[Section]]:
    """How a fleet differs from the scenario's: in a sentence, and unit by unit."""
    before, after = ({unit.id: unit for unit in units} for units in (city.fleet, fleet))
    changed: dict[str, list[UnitSpec]] = {}
    rows = []
    for name, unit in (before | after).items():
        old, home = before.get(name, unit), unit.station.name
        for is_so, verb, text in [
            (name not in before, "adds", f"Added at {home}, round the clock"),
            (name not in after, "removes", f"Removed from {home}"),
            (old.station != unit.station, "moves", f"Moved from {old.station.name} to {home}"),
            (old.has_shifts > unit.has_shifts, "drops the shifts of", "On duty round the clock"),
        ]:
            if is_so:
                changed.setdefault(verb, []).append(unit)
                rows.append(
                    (f"{name} ({kind})" if (kind := type_name(city.region, unit)) else name, text)
                )
    if not rows:
        return "The fleet stays as it is.", []
    parts = " and ".join(f"{verb} {units_text(city, units)}" for verb, units in changed.items())
    section = Section(
        "Changes to the fleet",
        "Every other unit keeps its station and its shifts. No unit changes its type.",
        None,
        Table(["Unit", "Change"], rows),
        is_key=True,
    )
    return f"The plan {parts}, and changes nothing else in the fleet.", [section]


def baseline_sentences(city: City, policy: str | None, mean_s: float | None) -> list[str]:
    """Whether the scenario's own fleet, as simulated here, is the one that was validated."""
    check = baseline_check(city, mean_s) if policy == CURRENT else None
    return [Styled(check[0], "" if check[1] else "warning")] if check else []


def share_text(trial: FleetTrial) -> str:
    margin = "" if trial.margin is None else f" \N{PLUS-MINUS SIGN} {trial.margin * 100:.1f}"
    return percent(trial.within_share) + margin


def spans(by_priority_s: Sequence[float]) -> str:
    texts = ["none" if limit_s == float("inf") else span(limit_s) for limit_s in by_priority_s]
    return texts[0] if len(set(texts)) == 1 else "{}, {} and {} by priority".format(*texts)


def percent(share: float) -> str:
    """A share as a percentage that is never rounded up to 100, or down to 0."""
    return f"{min(max(share, 0.001), 0.999) if 1e-9 < share < 1 - 1e-9 else share:.1%}"
