"""What a variant does to the fleet, so that the reader knows where each unit went."""

from __future__ import annotations

from typing import NamedTuple

from ...core.region import Place
from ...core.wording import listed, printable
from .statistics import Statistics

_MOST_SENTENCES = 8


class FleetChange(NamedTuple):
    before: Place | None  # None: the units are added
    after: Place | None  # None: they are removed
    units: list[str]


def fleet_changes(figures: Statistics) -> list[FleetChange]:
    """Empty unless this is a variant that runs its own fleet."""
    if not figures.base or any(
        it.case.units != len(it.design.city.fleet) for it in (figures, figures.base)
    ):
        return []
    before, after = (
        {unit.id: unit.station for unit in it.design.city.fleet} for it in (figures.base, figures)
    )
    groups: dict[tuple[Place | None, Place | None], list[str]] = {}
    for unit in before | after:
        old, new = before.get(unit), after.get(unit)
        if not (old and new and (old.lat, old.lon) == (new.lat, new.lon)):
            groups.setdefault((old, new), []).append(unit)
    return [FleetChange(*places, units) for places, units in groups.items()]


def fleet_sentences(figures: Statistics) -> list[str]:
    changes = fleet_changes(figures)
    sentences = [_sentence(change) for change in changes[:_MOST_SENTENCES]]
    if rest := sum(len(change.units) for change in changes[_MOST_SENTENCES:]):
        sentences.append(f"Another {rest:,} of the units move, are added or are removed.")
    if figures.base:
        city, earlier = figures.design.city, figures.base.design.city
        ours, theirs = ({it.name for it in c.region.config.stations} for c in (city, earlier))
        if empty := sorted(theirs - ours - {unit.station.name for unit in earlier.fleet}):
            sentences.append(f"No unit was based at {listed(empty)}.")
        if empty := sorted(ours - theirs - {unit.station.name for unit in city.fleet}):
            sentences.append(f"No unit is based at {listed(empty)}, which is new.")
    return list(map(printable, sentences))


def _sentence(change: FleetChange) -> str:
    old, new = (place.name if place else "" for place in change[:2])
    units, is_one = listed(change.units), len(change.units) == 1
    subject = f"Unit {units} is" if is_one else f"Units {units} are"
    if change.before is None:
        return f"{subject} added at {new}."
    if change.after is None:
        return f"{subject} removed from {old}."
    return f"{subject} moved from {old} to {'its new site' if new == old else new}."
