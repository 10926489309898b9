"""Turns a broker's journal into events. It stores how far it has read, so a crash loses none."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterator
from typing import NamedTuple, get_args

from aiohttp import web

from ..broker.archive import is_finished
from ..broker.history import call_named_by
from ..broker.shell import BrokerShell
from ..broker.visits import point_of
from ..core.vehicle import State
from ..records.run import CallRecord
from ..viewer.views import Alert, CallState
from ..wire.entries import Directed, Entry, Reported
from ..wire.messages import AuctionReport, Cursor
from .event_stream import EventStream
from .outbox import OutgoingEvent, WebhookMessage
from .views import auction_view, call_view, unit_view

MESSAGE_TYPES = [
    *(f"call.{state}" for state in get_args(CallState)),
    *(f"unit.{state.value}" for state in State),
    *("alert.raised", "alert.acknowledged", "alert.ended"),
]

# All that a webhook gets unless it may have patients' details. A unit's place may be a patient's.
_CALL_SUMMARY = "id state priority unit received_s dispatched_s arrived_s cleared_s cancelled_s"
_UNIT_SUMMARY = "id state call out_of_service"
_ALERT_SUMMARY = "id kind text call unit raised_s ended_s"

_ENTRIES_AT_ONCE = 500
_CLOCKS_DIFFER_BY_S = 60.0


class _Checkpoint(NamedTuple):
    run: str
    began_s: float  # older changes are copies from a peer, and not news
    cursor: Cursor


class BrokerEvents:
    def __init__(self, shell: BrokerShell, stream: EventStream) -> None:
        self._shell = shell
        self._stream = stream
        began_s = shell.clock.now_s() - _CLOCKS_DIFFER_BY_S
        self._checkpoint = _Checkpoint(shell.clock.run, began_s, shell.journal.end())
        self._members = set(shell.intake.state.units)  # a restart has ended their links
        self._is_behind = True
        self._old_calls_shown: set[str] = set()  # to the stream, as open

    async def following(self, _: web.Application) -> AsyncIterator[None]:
        with self._stream.opened():
            stored = self._stream.outbox.checkpoint(_Checkpoint)
            if stored and stored.run == self._checkpoint.run:
                self._checkpoint = stored
            self._follow([])
            self._shell.listeners.append(self._follow)
            yield
            self._shell.listeners.remove(self._follow)

    def tell_of(self, alert: Alert) -> None:
        step = "acknowledged" if alert.acknowledged_by else "raised"
        step = step if alert.ended_s is None else "ended"
        event = self._event("alert", alert, step, self._shell.clock.now_s(), _ALERT_SUMMARY)
        self._stream.publish([event])

    def _follow(self, entries: list[Entry]) -> None:
        members = self._shell.intake.members.keys()
        self._is_behind |= bool(entries) or self._members != members
        while self._is_behind:
            rows = self._shell.journal.since(self._checkpoint.cursor, _ENTRIES_AT_ONCE)
            checkpoint = self._checkpoint._replace(cursor=rows[-1][0]) if rows else self._checkpoint
            events: list[OutgoingEvent] = []
            try:
                events += self._events([entry for _, entry in rows], self._members ^ members)
            except Exception:  # or one entry would hold up all later events, and every start
                message = "An event failed."
                self._shell.counters.trouble("failed_displays", message, with_traceback=True)
            if not self._stream.publish(events, checkpoint):
                return
            self._checkpoint, self._members = checkpoint, set(members)
            self._is_behind = len(rows) == _ENTRIES_AT_ONCE

    def _events(self, entries: list[Entry], units: set[str]) -> Iterator[OutgoingEvent]:
        shell, began_s = self._shell, self._checkpoint.began_s
        # A position also tells when its unit left the call of the one before.
        positions = (e for e in entries if isinstance(e, Reported) and point_of(e))
        before = filter(None, map(shell.journal.position_before, positions))
        ids = dict.fromkeys(filter(None, map(call_named_by, [*before, *entries])))
        for record in filter(None, map(shell.call_record, ids)):
            yield from self._call_events(record)
        for entry in entries:
            if isinstance(entry, Reported) and isinstance(entry.report, AuctionReport):
                if entry.report.time_s >= began_s:
                    yield OutgoingEvent("auction", auction_view(entry.report))
            elif isinstance(entry, Reported):
                units.add(entry.unit)
            elif isinstance(entry, Directed):
                units.add(entry.direction.unit)
        for unit in (unit_view(shell, name) for name in sorted(units)):
            directed = shell.intake.state.directions.get(unit.id)
            changed_s = max(unit.reported_s or 0.0, directed.time_s if directed else 0.0)
            if unit.state and changed_s >= began_s:
                yield self._event("unit", unit, unit.state.value, changed_s, _UNIT_SUMMARY)
            else:
                yield OutgoingEvent("unit", unit)

    def _call_events(self, record: CallRecord) -> Iterator[OutgoingEvent]:
        """An old call looks open until all of it is copied, so webhooks are not told of it."""
        changed_s, was_shown = _changed_s(record), record.call.id in self._old_calls_shown
        self._old_calls_shown.discard(record.call.id)
        if changed_s >= self._checkpoint.began_s:
            call = call_view(self._shell, record)
            yield self._event("call", call, call.state, changed_s, _CALL_SUMMARY)
            return
        if not is_finished(record):
            self._old_calls_shown.add(record.call.id)
        if was_shown or not is_finished(record):
            yield OutgoingEvent("call", call_view(self._shell, record))

    def _event(self, kind: str, view: object, step: str, at_s: float, fields: str) -> OutgoingEvent:
        summary = {name: getattr(view, name) for name in fields.split()}
        unix_s = self._shell.clock.origin_unix_s + at_s
        return OutgoingEvent(kind, view, WebhookMessage(f"{kind}.{step}", unix_s, summary))


def _changed_s(record: CallRecord) -> float:
    """When the call last changed. This uses only the record, so all brokers agree on it."""
    times_s = [record.call.received_s, record.cancelled_s]
    times_s += [action.time_s for action in record.actions]
    times_s += [request.requested_s for request in record.requests]
    for order in record.responses:
        times_s += [order.dispatched_s, order.arrived_s, order.at_hospital_s, order.cleared_s]
    return max(time_s for time_s in times_s if time_s is not None)
