"""A scenario's record of its fit, with its posts placed on the map."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path
from zlib import crc32

from ...core.graph import RoadGraph
from ...core.rules import Rules
from ..fit import AlternativeModel, FitRecord, Practice
from ..settings.calibration import CurrentSettings
from ..settings.rules import at_key
from ..settings.schema import Settings
from ..tables.coordinates import RoadSnapper
from ..tables.lists import find_name
from .places import read_places

_NOT_FITTED = {"target_s", "deadline_s"}


def checksums(settings: Settings) -> dict[str, str]:
    """A checksum of each group of keys that a fit sets, so that a later change to them shows."""
    keys = settings.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    of_types = [kind.get("driving") for kind in keys.get("unit_types", ())]
    sections = {
        "service": {
            key: it for key, it in keys.get("service", {}).items() if key not in _NOT_FITTED
        },
        "driving": [keys.get("driving"), *filter(None, of_types)],
        "demand": [
            *(keys.get("calls", {}).get(key) for key in ("per_day", "priority_shares", "mix")),
            bool(settings.demand.weights or settings.demand.history) and not settings.demand.sample,
            *(it.name for it in settings.periods if it.weights or it.demand_factor != 1),
        ],
    }
    return {
        name: f"{crc32(json.dumps(section, sort_keys=True).encode()):08x}"
        for name, section in sections.items()
    }


def read_fit(
    settings: Settings,
    rules: Rules,
    graph: RoadGraph,
    follow: Callable[[tuple[int, ...] | None], tuple[int, ...] | None],
) -> tuple[Practice, FitRecord | None]:
    """`follow` gives a list of posts as the scenario's changes to its stations leave it."""

    def vertices(path: Path) -> tuple[int, ...]:
        snapper = RoadSnapper(graph, settings.map.max_snap_m)
        return tuple(sorted({post.vertex for post in read_places(path, snapper, kind="post")[0]}))

    def practice(given: CurrentSettings) -> Practice:
        return Practice(given.policy, follow(vertices(given.posts)) if given.posts else None)

    current, record = practice(settings.current), settings.calibration
    if record is None:
        return current, None
    now, names = checksums(settings), [kind.name for kind in rules.unit_types]
    changed = tuple(name for name, it in record.checksums.items() if now.get(name, it) != it)
    models = []
    # They would undo a change to the driving.
    for number, entry in enumerate(() if "driving" in changed else record.alternatives, 1):
        with at_key(f"calibration.alternatives[{number}]"):
            changes = {kind.name: entry.driving for kind in rules.unit_types if not kind.driving}
            changes |= {find_name(it, names, "type"): to for it, to in entry.type_driving.items()}
            driving = {it: to.over(rules.driving_of(it)) for it, to in changes.items() if to}
            own = practice(entry.current) if entry.current else current
        models.append(AlternativeModel(entry.name, own, driving, entry.period_speeds))
    facts = record.model_dump(exclude={"checksums", "alternatives", "invented_stations"})
    return current, FitRecord(**facts, changed=changed, alternatives=tuple(models))
