"""What is known of a run at one time: all that a frame of the page is drawn from."""

from __future__ import annotations

from typing import Literal

from msgspec import Struct

from ..core.needs import call_id_of
from ..core.notices import Notice
from ..core.region import Region
from ..core.rules import ANY_AMBULANCE
from ..core.track import TrackPoint
from ..core.vehicle import State
from ..records.run import CallRecord
from .views import LinkFault

FixedPart = Literal["city", "streets", "names"]
Layer = Literal["cells", "time", "preparedness"]
EventKind = Literal[
    "call", "auction", "order", "arrival", "progress", "lost", "back", "notice", "action"
]

EVENTS_SHOWN = 60


class LogEvent(Struct, frozen=True, omit_defaults=True):
    number: int  # the same for the same event, at any broker
    time_s: float
    kind: EventKind
    text: str
    call: str | None = None
    unit: str | None = None
    asked: tuple[tuple[str, float], ...] = ()  # in an auction: each unit, and its seconds away


class Snapshot(Struct, frozen=True):
    time_s: float
    units: list[TrackPoint]  # each one's latest
    lost_since_s: dict[str, float]
    open_calls: list[CallRecord]  # with a need that is not met, or a crew on scene
    received: int
    served: int
    responses_s: list[tuple[int, float]]  # with each call's priority
    events: list[LogEvent]  # the latest, oldest first
    speed: float = 0.0  # scenario seconds a second; a replay's is up to its viewer
    previous_event_s: float | None = None  # for stepping through a replay
    next_event_s: float | None = None
    link_faults: dict[str, list[LinkFault]] = {}  # by unit, worst first; a replay has none
    notices: list[Notice] = []  # those in force


class Playback(Struct, frozen=True):
    """What a replay's controls need."""

    policy: str
    end_s: float


class PageOptions(Struct, frozen=True):
    """What the page is to show, and what it may offer."""

    credit: str  # the map's
    showing_id: str  # differs with each start of the server, so that an open page reloads
    playback: Playback | None = None
    can_kill: bool = False


def responses_of(records: list[CallRecord]) -> list[tuple[int, float]]:
    return [
        (record.call.priority, record.arrived_s - record.call.received_s)
        for record in records
        if record.arrived_s is not None and record.call.is_scored
    ]


def share_on_target(snapshot: Snapshot, region: Region, overdue: int) -> float | None:
    """The share of calls that were reached in time. Each overdue call counts as missed."""
    targets_s = region.rules.service.target_s
    is_met = [time_s <= targets_s[priority - 1] for priority, time_s in snapshot.responses_s]
    return sum(is_met) / (len(is_met) + overdue) if is_met or overdue else None


def known_needs(region: Region) -> list[str]:
    return list(dict.fromkeys([ANY_AMBULANCE, *(kind.name for kind in region.rules.unit_types)]))


def is_on_scene(point: TrackPoint, record: CallRecord) -> bool:
    return point.state is State.ON_SCENE and call_of(point) == record.call.id


def call_of(point: TrackPoint) -> str | None:
    """The id of the unit's call. A report names a request, whose id users never see."""
    return point.call and call_id_of(point.call)
