"""Turning what a run records into the sentences of the page's event log."""

from __future__ import annotations

from collections import deque

from msgspec import structs

from ..core.calls import Call
from ..core.needs import call_id_of, is_stand_in
from ..core.notices import Notice
from ..core.track import TrackPoint
from ..core.vehicle import State
from ..records.explain import action_words
from ..wire.messages import Acted, AuctionReport
from .snapshot import EventKind, LogEvent, call_of


def _minutes(duration_s: float) -> str:
    minutes, seconds = divmod(round(max(duration_s, 0)), 60)
    return f"{minutes}:{seconds:02}"


def units_asked(story: AuctionReport) -> tuple[tuple[str, float], ...]:
    """Each unit with the seconds that it would take."""
    return tuple((o.unit, (o.travel_ms + o.delay_ms) / 1000) for o in story.considered)


def _within_a_task(was: TrackPoint, point: TrackPoint) -> tuple[EventKind, str] | None:
    if was.awaits_answer and not point.awaits_answer:
        return "order", f"accepts call {call_of(point)}"
    if was.is_on_break != point.is_on_break:
        return "progress", "starts its break" if point.is_on_break else "ends its break"
    if was.hospital and point.hospital and was.hospital != point.hospital:
        return "progress", f"turns to {point.hospital}"
    return None


class EventLog:
    """With `keep`, it holds only that many of the latest events."""

    def __init__(self, *, keep: int | None = None) -> None:
        self.events: deque[LogEvent] = deque(maxlen=keep)
        self._count = 0
        self._units: dict[str, TrackPoint] = {}
        self._unreached: dict[str, Call] = {}
        self._outbid: set[str] = set()  # calls whose last auction found no unit
        self._lost: set[str] = set()
        self._notices: dict[str, Notice] = {}

    def call(self, call: Call, time_s: float) -> None:
        known = self._unreached.get(call.id)
        if not (known or call.revision):
            text = f"Call {call.id} comes in, priority {call.priority}"
            text += f", for {', '.join(call.needs)}" if call.needs else ""
            self._add(call.received_s, "call", text, call.id)
        elif not known or known.priority != call.priority:
            self._add(time_s, "call", f"Call {call.id} is now priority {call.priority}", call.id)
        self._unreached[call.id] = call

    def need(self, request: str, need: str, time_s: float, asked_by: str | None = None) -> None:
        call_id = call_id_of(request)
        asker = f", says {asked_by}" if asked_by else ""
        self._add(time_s, "call", f"Call {call_id} also needs {need}{asker}", call_id)

    def action(self, action: Acted) -> None:
        if action.verb not in ("took", "acknowledged"):  # the call's story and the alert say who
            call_id = action.subject if action.is_of_call else None
            self._add(action.time_s, "action", action_words(action).removesuffix("."), call_id)

    def notices(self, in_force: list[Notice], time_s: float) -> None:
        """Tells of each closure and diversion that has begun or ended."""
        before, self._notices = self._notices, {notice.id: notice for notice in in_force}
        for key in sorted(before.keys() ^ self._notices.keys()):
            notice = self._notices.get(key) or before[key]
            if notice.hospital:
                news = "takes patients again" if key in before else "is on diversion"
            else:
                news = "is open again" if key in before else "is closed"
            self._add(
                time_s, "notice", f"{notice.hospital or notice.street or 'An area'} {news}", None
            )

    def cancellation(self, call_id: str, time_s: float) -> None:
        self._close(call_id)
        self._add(time_s, "progress", f"Call {call_id} is cancelled", call_id)

    def auction(self, story: AuctionReport) -> None:
        """Reviews that change nothing are left to the call's own story."""
        asked, call_id = units_asked(story), call_id_of(story.call)
        if story.outcome == "assigned" and story.moves:
            self._outbid.discard(call_id)
            won = story.moves[0]
            away = _minutes(won.travel_ms / 1000)
            text = f"{won.unit} wins call {call_id} ({away} away, {len(asked)} asked)"
            self._add(story.time_s, "auction", text, call_id, won.unit, asked)
        elif story.outcome == "waiting" and not is_stand_in(story.call):
            if call_id in self._outbid or call_id not in self._unreached:
                return
            self._outbid.add(call_id)
            text = f"Call {call_id} waits: its auction found no unit"
            self._add(story.time_s, "auction", text, call_id, None, asked)

    def report(self, point: TrackPoint, *, has_declined: bool = False) -> None:
        before = self._units.get(point.unit)
        self._units[point.unit] = point
        if before is None and point.call is None:
            return
        was = before or structs.replace(point, state=State.IDLE, call=None)
        if has_declined and was.call:
            text = f"{point.unit} declines call {call_of(was)}"
            self._add(point.time_s, "lost", text, call_of(was), point.unit)
            was = structs.replace(was, state=State.IDLE, call=None, awaits_answer=False)
        if (was.state, call_of(was)) != (point.state, call_of(point)):
            news: tuple[EventKind, str] | None = self._describe(point, was.state, call_of(was))
        else:
            news = _within_a_task(was, point)
        if news:
            call_id = call_of(point) or call_of(was)
            self._add(point.time_s, news[0], f"{point.unit} {news[1]}", call_id, point.unit)

    def contact(self, unit: str, time_s: float, *, is_lost: bool) -> None:
        """A broker also journals a unit's joining, which is no news."""
        if not is_lost and unit not in self._lost:
            return
        (self._lost.add if is_lost else self._lost.remove)(unit)
        text = f"{unit} is lost: it does not answer" if is_lost else f"{unit} is back"
        self._add(time_s, "lost" if is_lost else "back", text, None, unit)

    def _describe(self, point: TrackPoint, was: State, call: str | None) -> tuple[EventKind, str]:
        hospital, call_id = point.hospital or "hospital", call_of(point)
        match point.state, was:
            case State.RESPONDING, _ if point.awaits_answer:
                return "order", f"is ordered to call {call_id}, and has yet to accept"
            case State.RESPONDING, State.RESPONDING:
                return "order", f"turns from call {call} to call {call_id}"
            case State.RESPONDING, _:
                ahead = ", ahead of the unit it needs" * is_stand_in(point.call or "")
                return "order", f"sets off for call {call_id}{ahead}"
            case State.ON_SCENE, _:
                reached = self._close(call_id or "")
                after = f" in {_minutes(point.time_s - reached.received_s)}" if reached else ""
                return "arrival", f"reaches call {call_id}{after}"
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
