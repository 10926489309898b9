"""Turning what a run records into the sentences of the page's event log."""

from __future__ import annotations

from collections import deque

from ..core.calls import Call
from ..core.track import TrackPoint
from ..core.vehicle import State
from ..wire.messages import AuctionReport
from .snapshot import EventKind, LogEvent


def _minutes(duration_s: float) -> str:
    minutes, seconds = divmod(round(max(duration_s, 0)), 60)
    return f"{minutes}:{seconds:02}"


def units_asked(story: AuctionReport) -> tuple[tuple[str, float], ...]:
    """Each unit with the seconds that it would take."""
    return tuple((o.unit, (o.travel_ms + o.delay_ms) / 1000) for o in story.considered)


class EventLog:
    """With `keep`, it holds only that many of the latest events."""

    def __init__(self, *, keep: int | None = None) -> None:
        self.events: deque[LogEvent] = deque(maxlen=keep)
        self._count = 0
        self._units: dict[str, TrackPoint] = {}
        self._unreached: dict[str, Call] = {}
        self._outbid: set[str] = set()  # calls whose last auction found no unit
        self._lost: set[str] = set()

    def call(self, call: Call, time_s: float) -> None:
        if call.id in self._unreached:
            self._add(time_s, "call", f"Call {call.id} is now priority {call.priority}", call.id)
        else:
            text = f"Call {call.id} comes in, priority {call.priority}"
            self._add(call.received_s, "call", text, call.id)
        self._unreached[call.id] = call

    def cancellation(self, call_id: str, time_s: float) -> None:
        self._close(call_id)
        self._add(time_s, "progress", f"Call {call_id} is cancelled", call_id)

    def auction(self, story: AuctionReport) -> None:
        """Reviews that change nothing are left to the call's own story."""
        asked = units_asked(story)
        if story.outcome == "assigned" and story.moves:
            self._outbid.discard(story.call)
            won = story.moves[0]
            away = _minutes(won.travel_ms / 1000)
            text = f"{won.unit} wins call {story.call} ({away} away, {len(asked)} asked)"
            self._add(story.time_s, "auction", text, story.call, won.unit, asked)
        elif story.outcome == "waiting":
            if story.call in self._outbid or story.call not in self._unreached:
                return
            self._outbid.add(story.call)
            text = f"Call {story.call} waits: its auction found no unit"
            self._add(story.time_s, "auction", text, story.call, None, asked)

    def report(self, point: TrackPoint) -> None:
        before = self._units.get(point.unit)
        self._units[point.unit] = point
        was = (before.state, before.call) if before else (State.IDLE, None)
        if was != (point.state, point.call) and (before or point.call):
            kind, deed = self._describe(point, *was)
            self._add(point.time_s, kind, f"{point.unit} {deed}", point.call or was[1], point.unit)

    def contact(self, unit: str, time_s: float, *, is_lost: bool) -> None:
        """A broker also journals a unit's joining, which is no news."""
        if not is_lost and unit not in self._lost:
            return
        (self._lost.add if is_lost else self._lost.remove)(unit)
        text = f"{unit} is lost: it does not answer" if is_lost else f"{unit} is back"
        self._add(time_s, "lost" if is_lost else "back", text, None, unit)

    def _describe(self, point: TrackPoint, was: State, call: str | None) -> tuple[EventKind, str]:
        hospital = point.hospital or "hospital"
        match point.state, was:
            case State.RESPONDING, State.RESPONDING:
                return "order", f"turns from call {call} to call {point.call}"
            case State.RESPONDING, _:
                return "order", f"sets off for call {point.call}"
            case State.ON_SCENE, _:
                reached = self._close(point.call or "")
                after = f" in {_minutes(point.time_s - reached.received_s)}" if reached else ""
                return "arrival", f"reaches call {point.call}{after}"
            case State.TRANSPORTING, _:
                return "progress", f"takes its patient to {hospital}"
            case State.HANDOVER, _:
                return "progress", f"hands over at {hospital}"
            case State.OFF_DUTY, _:
                return "progress", "goes off duty"
            case _, State.RESPONDING:
                return "order", f"is stood down from call {call}"
        return "progress", "comes on duty" if was is State.OFF_DUTY else "is free"

    def _close(self, call_id: str) -> Call | None:
        self._outbid.discard(call_id)
        return self._unreached.pop(call_id, None)

    def _add(
        self,
        time_s: float,
        kind: EventKind,
        text: str,
        call: str | None,
        unit: str | None = None,
        asked: tuple[tuple[str, float], ...] = (),
    ) -> None:
        self._count += 1
        self.events.append(LogEvent(self._count, time_s, kind, text, call, unit, asked))
