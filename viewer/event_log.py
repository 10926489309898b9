"""Turning what a run records into the sentences of the page's event log."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from zlib import crc32

from msgspec import structs

from ..core.needs import call_id_of, is_stand_in
from ..core.notices import Notice
from ..core.track import TrackPoint
from ..core.vehicle import State
from ..core.wording import clock, tallied
from ..records.explain import MOVED, action_words, needs_over_time, priority_at
from ..records.run import CallRecord, RunRecord
from ..wire.entries import Acted
from ..wire.messages import AuctionReport
from .place_names import PlaceNames
from .snapshot import EventKind, LogEvent, call_of


def in_force(notices: Iterable[Notice], time_s: float) -> list[Notice]:
    return [notice for notice in notices if notice.start_s <= time_s < notice.end_s]


def narrate(run: RunRecord, notices: list[Notice], names: PlaceNames) -> list[LogEvent]:
    """The run's events in order of when they happened, and not of when a broker heard of them."""
    log = EventLog(names)
    # At one time, a call comes before its auction, and that before the orders.
    facts: list[tuple[float, Callable[[], None]]] = []
    declines: set[tuple[str, float | None]] = set()
    for entry in run.calls:
        call, cancelled_s = entry.call, entry.cancelled_s
        facts.append((call.received_s, partial(log.call, entry)))
        if cancelled_s is not None:
            facts.append((cancelled_s, partial(log.cancellation, call.id, cancelled_s)))
        for request in entry.requests:
            if request.asked_by:
                need = call.id, request.need, request.requested_s, request.asked_by
                facts.append((request.requested_s, partial(log.need, *need)))
        declines |= {(one.unit, one.cleared_s) for one in entry.responses if one.is_declined}
    for edge_s in {max(s, 0.0) for one in notices for s in (one.start_s, one.end_s)}:
        if edge_s <= run.end_s:
            facts.append((edge_s, partial(log.notices, in_force(notices, edge_s), edge_s)))
    facts += [(action.time_s, partial(log.action, action)) for action in run.actions]
    facts += [(story.time_s, partial(log.auction, story)) for story in run.stories]
    for point in run.tracks:
        has_declined = (point.unit, point.time_s) in declines
        facts.append((point.time_s, partial(log.report, point, has_declined=has_declined)))
    for outage in run.outages:
        for time_s, is_lost in [(outage.start_s, True), (outage.end_s, False)]:
            if time_s is not None:
                facts.append((time_s, partial(log.contact, outage.unit, time_s, is_lost=is_lost)))
    for _, tell in sorted(facts, key=lambda fact: fact[0]):
        tell()
    return log.events


def units_asked(story: AuctionReport) -> tuple[tuple[str, float], ...]:
    """Each unit that an auction considered, with the seconds that it would take to arrive."""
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
    """Collects the sentences. Its methods must be called in time order."""

    def __init__(self, names: PlaceNames) -> None:
        self.events: list[LogEvent] = []
        self._names = names
        self._units: dict[str, TrackPoint] = {}
        self._received_s: dict[str, float] = {}
        self._may_wait: set[str] = set()  # unreached calls that are not yet said to wait
        self._notices: dict[str, Notice] = {}

    def call(self, record: CallRecord) -> None:
        call, needs = record.call, needs_over_time(record)[0][1]
        text = f"Call {call.id} comes in, priority {priority_at(record, call.received_s)}"
        text += f", for {tallied(needs)}" if call.needs else ""
        self._add(call.received_s, "call", text, call.id)
        self._received_s[call.id] = call.received_s
        self._may_wait.add(call.id)

    def need(self, call_id: str, need: str, time_s: float, asked_by: str) -> None:
        self._add(time_s, "call", f"Call {call_id} also needs {need}, says {asked_by}", call_id)

    def action(self, action: Acted) -> None:
        """Leaves out who took a call, its coordinates and acknowledgements, shown elsewhere."""
        if action.verb == MOVED:
            action = structs.replace(action, detail=action.detail.partition(", from")[0])
        if action.verb != "acknowledged" and not (action.is_of_call and action.verb == "took"):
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
            text = f"{notice.hospital or self._names.closure(notice)} {news}"
            self._add(time_s, "notice", text[0].upper() + text[1:], None)

    def cancellation(self, call_id: str, time_s: float) -> None:
        self._may_wait.discard(call_id)
        self._add(time_s, "progress", f"Call {call_id} is cancelled", call_id)

    def auction(self, story: AuctionReport) -> None:
        """Reviews that change nothing are left to the call's own story."""
        asked, call_id = units_asked(story), call_id_of(story.call)
        if story.outcome == "assigned" and story.moves:
            self._may_wait.add(call_id)
            won = story.moves[0]
            away = clock(won.travel_ms / 1000)
            text = f"{won.unit} wins call {call_id} ({away} away, {len(asked)} asked)"
            self._add(story.time_s, "auction", text, call_id, won.unit, asked)
        elif (
            story.outcome == "waiting" and not is_stand_in(story.call) and call_id in self._may_wait
        ):
            self._may_wait.remove(call_id)
            text = f"Call {call_id} waits: its auction found no unit"
            self._add(story.time_s, "auction", text, call_id, None, asked)

    def report(self, point: TrackPoint, *, has_declined: bool = False) -> None:
        before = self._units.get(point.unit)
        self._units[point.unit] = point
        if before is None and point.call is None:
            return
        was = before or structs.replace(point, state=State.IDLE, call=None)
        if point.unanswered and not was.unanswered:
            call_id: str | None = call_id_of(point.unanswered)
            text = f"{point.unit} does not answer call {call_id}, and leaves service"
            self._add(point.time_s, "lost", text, call_id, point.unit)
            return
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
        text = f"{unit} is lost: it does not answer" if is_lost else f"{unit} is back"
        self._add(time_s, "lost" if is_lost else "back", text, None, unit)

    def _describe(self, point: TrackPoint, was: State, call: str | None) -> tuple[EventKind, str]:
        hospital, call_id = point.hospital or "hospital", call_of(point)
        match point.state, was:
            case State.RESPONDING, _ if point.awaits_answer:
                return "order", f"is ordered to call {call_id}, and has yet to accept"
            case State.RESPONDING, State.ON_SCENE if call == call_id:
                return "order", f"takes back its arrival at call {call_id}"
            case State.RESPONDING, State.RESPONDING:
                return "order", f"turns from call {call} to call {call_id}"
            case State.RESPONDING, _:
                ahead = ", ahead of the unit it needs" * is_stand_in(point.call or "")
                return "order", f"sets off for call {call_id}{ahead}"
            case State.ON_SCENE, State.TRANSPORTING | State.HANDOVER:
                return "progress", f"is still on scene at call {call_id}"
            case State.ON_SCENE, _:
                self._may_wait.discard(call_id or "")
                received_s = self._received_s.get(call_id or "")
                after = "" if received_s is None else f" in {clock(point.time_s - received_s)}"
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

    def _add(
        self,
        time_s: float,
        kind: EventKind,
        text: str,
        call: str | None,
        unit: str | None = None,
        asked: tuple[tuple[str, float], ...] = (),
    ) -> None:
        number = crc32(f"{time_s} {text}".encode(errors="replace"))
        self.events.append(LogEvent(number, time_s, kind, text, call, unit, asked))
