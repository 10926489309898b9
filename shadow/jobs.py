"""What each unit did on each call, and the log of that which `calibrate` reads."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf
from pathlib import Path

from ..runtime.csv_files import write_csv
from .facts import Facts
from .store import FeedStage, ShadowStore
from .tables import STAGE_OF

_TRUE_ORIGIN_S = 30.0  # a unit that may have driven unseen for longer has no known origin
_MOST_STATUSES = 50  # in one job


def jobs_on(store: ShadowStore, call: str) -> dict[str, dict[FeedStage, float]]:
    """By unit, when it first came to each stage. A job also ends when the unit is sent on."""
    jobs: dict[str, dict[FeedStage, float]] = {}
    for status in store.statuses("call=? ORDER BY time_s", call):
        jobs.setdefault(status.unit, {}).setdefault(status.stage, status.time_s)
    for unit, times_s in jobs.items():
        start_s = min(times_s.values())
        where = "unit=? AND time_s>? ORDER BY time_s, stage LIMIT ?"
        for status in store.statuses(where, unit, start_s, _MOST_STATUSES):
            is_other = status.call != call and (status.call or status.stage is FeedStage.DISPATCHED)
            if not status.stage.is_busy or is_other:
                if status.stage.is_sending or not is_other:
                    times_s[FeedStage.FREE] = min(times_s.get(FeedStage.FREE, inf), status.time_s)
                break
            times_s.setdefault(status.stage, status.time_s)
    return {unit: times_s for unit, times_s in jobs.items() if any(it.is_busy for it in times_s)}


def sent_s(times_s: dict[FeedStage, float]) -> float | None:
    return min((at_s for stage, at_s in times_s.items() if stage.is_sending), default=None)


def write_log(path: Path, facts: Facts) -> None:
    """A row for each unit sent, and one for a call that got none."""
    stages = [milestone.role for milestone in STAGE_OF]
    header = ["id", "time", "lat", "lon", "priority", "unit", "type", *stages]
    write_csv(path, [*header, "origin_lat", "origin_lon"], _rows(facts))


def _rows(facts: Facts) -> Iterator[list[object]]:
    def written(time_s: float | None) -> str | None:
        return None if time_s is None else local_time(facts, time_s)

    store = facts.store
    for call in filter(None, (store.call(it, inf) for it in store.calls_between(-inf, inf))):
        start = [call.id, written(call.received_s), call.lat, call.lon, call.priority]
        for unit, times_s in sorted(jobs_on(store, call.id).items()) or [("", {})]:
            spec, ordered_s = facts.fleet.get(unit), sent_s(times_s)
            seen = None if ordered_s is None else facts.last_position(unit, ordered_s)
            yield [
                *start,
                unit,
                spec and facts.region.rules.unit_type(spec.type).name,
                *(written(times_s.get(stage)) for stage in STAGE_OF.values()),
                *(seen.fix[:2] if seen and seen.unseen_s <= _TRUE_ORIGIN_S else (None, None)),
            ]


def local_time(facts: Facts, time_s: float) -> str:
    moment = facts.region.timetable.local_time(round(time_s, 3))
    return moment.isoformat(timespec="milliseconds").replace(".000", "")
