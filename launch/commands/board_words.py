"""The API's answers as lines and tables for a terminal."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, TypeVar

import msgspec

from ...core.errors import InputError
from ...core.rules import ANY_AMBULANCE
from ...core.vehicle import State
from ...core.wording import clock, printable, tallied
from ...viewer.views import Alert, Board, CallView, ClosureView, DiversionView, Status, UnitView
from .status_check import describe_link_faults
from .terminal import console, print_table

View = TypeVar("View")

_ORDER_NEWS = {
    "unaccepted": "has been given to {}, whose crew has yet to accept",
    "on_its_way": "has {} on its way",
    "lost": "had {} on its way, which is now out of contact",
}


def view_of(answer: Any, kind: type[View]) -> View:
    try:
        return msgspec.convert(answer, kind)
    except msgspec.ValidationError as error:
        message = f"The broker answered, but seems to be of another release: {error}."
        raise InputError(message) from error


def print_board(board: Board) -> None:
    units, now_s = board.roster, board.status.time_s
    for line in (*_total_lines(board.status), *_health_lines(board.status, units)):
        console.print(printable(line))
    has_types = len({unit.type for unit in units}) > 1
    header = ["Unit", "Type", "State", "Time in it", "Shift ends", "Call", "Position", "Source"]
    rows = [_unit_row(unit, now_s) for unit in units]
    _print_used(header, rows, but=() if has_types else ("Type",))
    if board.queue:
        header = ["Call", "Pri", "Needs", "State", "Unit", "Due in", "Wait", "Timing"]
        rows = [_call_row(call, now_s) for call in board.queue]
        _print_used(header, rows, but=() if has_types else ("Needs",))
    notices: list[ClosureView | DiversionView] = [*board.closures, *board.diversions]
    for line in (
        *(notice_sentence(notice, now_s) for notice in notices),
        *(f"{one.text}." for unit in units for one in unit.overrides),
        *(f"ALERT {alert_sentence(alert)}" for alert in board.alerts),
    ):
        console.print(printable(line))


def print_found(calls: list[CallView]) -> None:
    rows = [
        [c.id, c.received_at[:19], str(c.priority), c.state, c.unit or "", c.address or c.near]
        for c in calls
    ]
    _print_used(["Call", "Received", "Pri", "State", "Unit", "Where"], rows, but=())


def call_lines(call: CallView) -> Iterator[str]:
    news = {
        "waiting": "is waiting for a unit",
        "assigned": _ORDER_NEWS[_order_state(call)].format(call.unit),
        "reached": f"has been reached by {call.unit}",
        "cleared": f"has been cleared by {call.unit}",
        "cancelled": "is cancelled",
    }
    yield f"Call {call.id} (priority {call.priority}) {news[call.state]}."
    if call.needs != [ANY_AMBULANCE]:
        yield f"  Needs: {tallied(call.needs)}."
    is_odd = any(order.unit_type or call.cancelled_s for order in call.orders)
    if len(call.needs) > 1 or len(call.orders) > 1 or is_odd:
        yield from (f"  {order.text}." for order in call.orders)
        if call.unassigned:
            yield f"  No unit yet for {tallied(call.unassigned)}."
    for order in call.orders:
        if not (order.meets_need or order.stand_in) and order.cleared_s is None:
            yield f"  WARNING: {order.unit} does not meet the need {order.need}."
    for one in call.overrides if call.unmet else ():
        yield f"  {'REFUSED: ' if one.state == 'refused' else ''}{one.text}."
    if call.address:
        yield f"  Address: {call.address}"
    if call.notes:
        notes = [f"{note.text} ({note.by})" if note.by else note.text for note in call.note_list]
        yield from (f"  Notes: {text}" for text in notes or [call.notes])


def unit_lines(unit: UnitView) -> Iterator[str]:
    job = f", for call {unit.call}" if unit.call else ""
    yield f"{unit.id}: {_unit_state(unit)}{job}."
    yield from (f"  {one.text}." for one in unit.overrides)
    if hospital := unit.hospital or unit.chosen_hospital:
        yield f"  Hospital: {hospital}."
    if position := _position(unit):
        yield f"  Position: {position}."


def notice_sentence(notice: ClosureView | DiversionView, now_s: float) -> str:
    if isinstance(notice, DiversionView):
        what = f"{notice.hospital} is on diversion"
    else:
        what = f"Closure {notice.id}: {notice.name or notice.street or notice.box} is closed"
    start = "" if notice.in_force else f" in {_span((notice.start_s or now_s) - now_s)}, and"
    end = "with no end" if notice.end_s is None else f"until {_span(notice.end_s - now_s)} from now"
    return f"{what}{start} {end}."


def alert_sentence(alert: Alert) -> str:
    ended = "" if alert.ended_s is None else " It has ended."
    seen = f" Acknowledged by {alert.acknowledged_by}." if alert.acknowledged_by else ""
    return f"{alert.id}: {alert.text}{ended}{seen}"


def _total_lines(totals: Status) -> Iterator[str]:
    yield f"{totals.name}, {totals.local_time if totals.speed else 'waiting for the fleet'}"
    yield (
        f"Units: {totals.units_connected:,} of {totals.units:,} connected. "
        f"Calls: {totals.calls:,} received, {totals.calls_served:,} reached, "
        f"{totals.calls_assigned:,} assigned, {totals.calls_waiting:,} waiting."
    )
    share = totals.on_target_share
    on_target = "" if share is None else f" On target: {share:.0%}."
    yield f"Free: {totals.units_free:,}. Overdue: {totals.calls_overdue:,}.{on_target}"


def _health_lines(totals: Status, units: list[UnitView]) -> Iterator[str]:
    spoken = " and ".join(map(str, totals.protocols))
    yield f"The broker runs release {totals.version}, protocol {spoken}."
    for peer in totals.peers:
        news = "is catching up with" if peer.catching_up else "is up to date with"
        yield f"{totals.broker} {news if peer.in_reach else 'CANNOT REACH'} {peer.name}."
    by_version = defaultdict(list)
    for unit in units:
        if unit.version:
            by_version[unit.version, unit.protocol].append(unit.id)
    for (version, protocol), names in sorted(by_version.items()):
        which = f": {', '.join(names)}" if len(by_version) > 1 else ""
        yield f"Units on release {version}, protocol {protocol} ({len(names):,}){which}."
    for name, alarms in [("the broker", totals.alarms), *((u.id, u.alarms) for u in units)]:
        yield from (f"ALARM on {name}: {_spaced(alarm)}." for alarm in alarms)
    for sentence in describe_link_faults(units):
        yield f"LINKS: {sentence}"


def _print_used(header: list[str], rows: list[list[str]], *, but: tuple[str, ...]) -> None:
    """Print a table without its empty columns, or those named in `but`."""
    used = [i for i, name in enumerate(header) if name not in but and any(r[i] for r in rows)]
    print_table([header[i] for i in used], ([printable(row[i]) for i in used] for row in rows))


def _unit_state(unit: UnitView) -> str:
    state = _spaced(unit.state or "not seen")
    if unit.accepted is False:
        state = "NOT ACCEPTED"
    elif unit.unanswered_call:
        state = "DID NOT ANSWER"
    elif unit.state is State.OFF_DUTY and unit.out_of_service:
        state = "out of service"
    elif unit.on_break:
        state = "on break"
    if not unit.connected and unit.state not in (None, State.OFF_DUTY):
        state = f"LOST, was {state}"
    if unit.link_faults:
        state += f", {_spaced(unit.link_faults[0].kind).upper()}"
    return state


def _position(unit: UnitView) -> str:
    if unit.position_source in (None, "simulated"):
        return unit.position_source or ""
    if unit.position_age_s is None:
        return "UNKNOWN"
    words = f"{unit.position_source}, {_span(unit.position_age_s)} old"
    return words.upper() if unit.position_warning else words


def _unit_row(unit: UnitView, now_s: float) -> list[str]:
    since = "" if unit.since_s is None else _span(now_s - unit.since_s)
    shift = f"in {_span(unit.shift.end_s - now_s)}" if unit.shift else ""
    if not unit.on_shift and unit.state not in (None, State.OFF_DUTY):
        shift = "OVERTIME"
    where = "" if unit.lat is None else f"{unit.lat:.5f}, {unit.lon:.5f}"
    kind, job = unit.type or "", unit.call or ""
    return [unit.id, kind, _unit_state(unit), since, shift, job, where, _position(unit)]


def _call_row(call: CallView, now_s: float) -> list[str]:
    state: str = call.state
    if state == "assigned" and _order_state(call) != "on_its_way":
        state = "NOT ACCEPTED" if _order_state(call) == "unaccepted" else "UNIT LOST"
    if call.unassigned and call.unit:
        state += f", lacks {tallied(call.unassigned, limit=2)}"
    return [
        call.id,
        str(call.priority),
        tallied(call.needs, limit=3),
        state + (", OVERDUE" if call.overdue else ""),
        call.unit or "",
        _span(call.expected_s - now_s) if call.expected_s and call.accepted else "",
        clock(now_s - call.received_s) if call.unmet else "",
        call.timing,
    ]


def _order_state(call: CallView) -> str:
    """The state of the order that an assigned call's unit has."""
    states = [one.state for one in call.orders if one.unit == call.unit]
    return states[-1] if states and states[-1] in _ORDER_NEWS else "on_its_way"


def _spaced(name: str) -> str:
    return name.replace("_", " ")


def _span(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 0):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h"
