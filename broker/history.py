"""What happened to one call, worked out from the set of entries about it.

The result depends on which entries there are, never on the order in which they came. So brokers
that hold the same entries agree on every call, with no need for consensus.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable
from math import inf

from msgspec import structs

from ..core.calls import Call
from ..core.needs import asked_key, call_id_of, renewed_id, request_id, stand_in_id
from ..core.rules import ANY_AMBULANCE
from ..records.run import CallRecord, OverrideRecord, RequestRecord, UnitResponse
from ..wire.entries import (
    Acted,
    Assigned,
    Cancelled,
    ContactChange,
    Described,
    Entry,
    Lapsed,
    Moved,
    NeedAdded,
    Noted,
    Received,
    Reopened,
    Reported,
    Withdrawn,
)
from ..wire.messages import NeedReport, Note, OverrideReport, PositionReport, UndoReport, all_notes
from .visits import Visit, point_of, visits_in


def call_named_by(entry: Entry) -> str | None:
    """The call whose record the entry bears on. An auction's report bears on none."""
    match entry:
        case Reported(report=PositionReport(point)):
            request = point.call
        case Received(call):
            return call.id
        case Described(details):
            return details.call
        case Acted(subject=subject, is_of_call=True):
            return subject
        case Cancelled(request) | NeedAdded(request) | Withdrawn(request) | Noted(request):
            pass
        case Moved(request) | Reopened(request) | Assigned(request) | Lapsed(request):
            pass
        case Reported(report=OverrideReport(request=request) | UndoReport(request=request)):
            pass
        case ContactChange(call=request) | Reported(report=NeedReport(call=request)):
            pass
        case _:
            return None
    return request and call_id_of(request)


def merge_versions(versions: list[Call]) -> Call:
    """The earliest receipt, with the priority of the latest change.

    Of two changes that knew nothing of each other, the more urgent wins. Each such tie raises the
    revision, so that a unit which holds either version takes the merged one.
    """
    first = min(versions, key=lambda call: (call.received_s, call.revision, call.lat, call.lon))
    last = max(versions, key=lambda call: (call.revision, -call.priority))
    ties = len(versions) - len({call.revision for call in versions})
    # Two receipts of one call may differ, and a unit may be going to a request of either.
    needs = max((call.needs for call in versions), key=lambda needs: (len(needs), needs))
    return structs.replace(
        first, priority=last.priority, revision=last.revision + ties, needs=needs
    )


def call_record(
    entries: Iterable[Entry], next_position: Callable[[Reported], Reported | None]
) -> CallRecord | None:
    """`entries` are all that name the call. None until one of them is its receipt."""
    entries = list(entries)
    versions = [entry.call for entry in entries if isinstance(entry, Received)]
    if not versions:
        return None
    call = merge_versions(versions)
    moves = sorted((e for e in entries if isinstance(e, Moved)), key=lambda move: move.version)
    for move in moves[-1:]:
        call = structs.replace(call, lat=move.lat, lon=move.lon, vertex=move.vertex)
    undone = set(filter(None, map(_undone_by, entries)))
    record = CallRecord(call, requests=_requests(call, entries, moves, undone))
    handlings_s = (e.handling_s for e in entries if isinstance(e, Received))
    record.handling_s = min((time_s for time_s in handlings_s if time_s is not None), default=None)
    reports = [entry for entry in entries if isinstance(entry, Reported) and point_of(entry)]
    visits: defaultdict[str, list[Visit]] = defaultdict(list)
    for visit in visits_in(reports, next_position):
        visits[visit.request].append(visit)
    if moves or undone:
        _set_aside_void(record, visits, undone)
    # Only a broker that knows of no arrival cancels, and it has told a dispatcher so: that holds.
    cancelled_s = min((e.time_s for e in entries if isinstance(e, Cancelled)), default=None)
    contacts = [entry for entry in entries if isinstance(entry, ContactChange)]
    orders: list[UnitResponse] = []  # for each request or stand-in, the one that counts
    for request in record.requests:
        if cancelled_s is not None:
            request.withdrawn_s = min(cancelled_s, _or_never(request.withdrawn_s))
        for key in (request.id, stand_in_id(request.id)):
            if found := visits.get(key):
                responses = [_response(visit, request.need, call.received_s) for visit in found]
                record.responses += responses
                index = _leading(found, contacts) if cancelled_s is None else None
                order = None if index is None else responses[index]
                if key == request.id:
                    _follow(request, order)
                    record.reassignments += _changes_of_unit(request, responses, order)
                if order and (order.arrived_s is not None or request.is_waiting):
                    orders.append(order)
    record.responses.sort(key=lambda order: (order.dispatched_s, order.request, order.unit))
    record.cancelled_s = cancelled_s
    if cancelled_s is None:
        _sum_up(record, orders)
    _add_what_people_did(record, entries)
    return record


def action_order(action: Acted) -> tuple[float, str, str, str, str]:
    return action.time_s, action.by, action.verb, action.subject, action.detail


def with_requests(record: CallRecord) -> CallRecord:
    """A record from before calls had needs is of one request, for any ambulance."""
    if not record.requests:
        call, times_s = record.call, (record.arrived_s, record.at_hospital_s, record.cleared_s)
        state = record.unit, record.arrived_s, record.cancelled_s
        record.requests = [RequestRecord(call.id, ANY_AMBULANCE, call.received_s, *state)]
        if record.unit and record.dispatched_s is not None:
            order = call.id, ANY_AMBULANCE, record.unit, record.dispatched_s
            record.responses = [UnitResponse(*order, *times_s, record.hospital)]
    return record


def _undone_by(entry: Entry) -> str | None:
    word = entry.report if isinstance(entry, Reported) else entry
    return word.request if isinstance(word, Reopened | UndoReport) else None


def _set_aside_void(record: CallRecord, visits: dict[str, list[Visit]], undone: set[str]) -> None:
    """Visits for a request that a correction replaced stay in the record, but count for nothing."""
    for request in record.requests:
        stand_ins = [*map(stand_in_id, request.replaces), *undone & {stand_in_id(request.id)}]
        for key in (*request.replaces, *stand_ins):
            for visit in visits.pop(key, ()):
                response = _response(visit, request.need, record.call.received_s)
                response.void_arrival_s, response.arrived_s = response.arrived_s, None
                record.responses.append(response)


def _requests(
    call: Call, entries: list[Entry], moves: list[Moved], undone: set[str]
) -> list[RequestRecord]:
    """Those that came with the call, then the later ones in time order."""
    requests = {
        (key := request_id(call.id, index)): RequestRecord(key, need, call.received_s)
        for index, need in enumerate(call.needs or [ANY_AMBULANCE])
    }
    later = []
    for entry in entries:
        if isinstance(entry, NeedAdded):
            later.append(RequestRecord(entry.request, entry.need, entry.time_s))
        elif isinstance(entry, Reported) and isinstance(ask := entry.report, NeedReport):
            key = request_id(call.id, asked_key(entry.unit, entry.series, entry.number))
            later.append(RequestRecord(key, ask.need, ask.time_s, asked_by=entry.unit))
    for request in sorted(later, key=lambda one: (one.requested_s, one.id)):
        requests.setdefault(request.id, request)
    found = list(requests.values())
    for request in found if moves or undone else ():
        _renew(request, moves, undone)
        requests |= dict.fromkeys([request.id, *request.replaces], request)
    for entry in entries:
        if isinstance(entry, Withdrawn) and (withdrawn := requests.get(entry.request)):
            withdrawn.withdrawn_s = min(entry.time_s, _or_never(withdrawn.withdrawn_s))
    return found


def _renew(request: RequestRecord, moves: list[Moved], undone: set[str]) -> None:
    """Give a request the id that it has after these corrections. More can only end more ids."""
    first = request.id
    for move in (None, *moves):
        if move:
            request.replaces[request.id] = "moved"
            request.id = renewed_id(first, "{} {}".format(*move.version))
        while request.id in undone:
            request.replaces[request.id] = "undone"
            request.id = renewed_id(request.id)


def _add_what_people_did(record: CallRecord, entries: list[Entry]) -> None:
    record.actions = sorted((e for e in entries if isinstance(e, Acted)), key=action_order)
    if descriptions := [entry for entry in entries if isinstance(entry, Described)]:
        details = max(descriptions, key=lambda entry: entry.version).details
        record.address, record.notes = details.address, details.notes
    notes = sorted((e.note for e in entries if isinstance(e, Noted)), key=_note_order)
    for note in notes:  # one that was sent to two brokers counts once
        if all(note.id != known.id for known in record.added_notes):
            record.added_notes.append(note)
    record.notes = all_notes(record.notes, record.added_notes)
    assignments = sorted((e for e in entries if isinstance(e, Assigned)), key=lambda e: e.version)
    latest = {entry.request: entry for entry in assignments}
    for request in record.requests if latest else ():
        if assigned := latest.get(request.id):
            request.override = _override(assigned, request, entries)


def _note_order(note: Note) -> tuple[float, str, str]:
    return note.time_s, note.id, note.text


def _override(
    assigned: Assigned, request: RequestRecord, entries: list[Entry]
) -> OverrideRecord | None:
    """What happened counts most, then the unit's refusal, then its consent, then a lapse."""
    if assigned.unit is None:
        return None
    call, key = call_id_of(request.id), (request.id, assigned.version)
    override = OverrideRecord(
        "assign", assigned.unit, assigned.version, assigned.time_s, call=call, need=request.need
    )
    reports = (entry.report for entry in entries if isinstance(entry, Reported))
    answers = [
        r for r in reports if isinstance(r, OverrideReport) and (r.request, r.version) == key
    ]
    refusals = [(answer.time_s, answer.refusal) for answer in answers if answer.refusal]
    has_lapsed = any(isinstance(e, Lapsed) and (e.request, e.version) == key for e in entries)
    if request.arrived_s is not None and request.unit == assigned.unit:
        override.state = "held"
    elif refusals:
        override.refusal = min(refusals)[1]
    elif answers and request.arrived_s is None:
        override.state = "held"
    elif has_lapsed and not answers:
        override.refusal = "out_of_contact"
    elif not request.is_waiting:
        override.refusal = "too_late"
    if override.refusal:
        override.state = "refused"
    return override


def _response(visit: Visit, need: str, received_s: float) -> UnitResponse:
    """Clocks differ a little between machines, and no effect may precede its cause."""
    dispatched_s = max(visit.ordered_s, received_s)
    arrived_s = None if visit.arrived_s is None else max(visit.arrived_s, dispatched_s)
    cleared_s = None if visit.left_s is None else max(visit.left_s, arrived_s or dispatched_s)
    times_s = dispatched_s, arrived_s, visit.at_hospital_s, cleared_s
    answer = visit.is_declined, visit.is_unanswered
    return UnitResponse(visit.request, need, visit.unit, *times_s, visit.hospital, *answer)


def _leading(visits: list[Visit], contacts: list[ContactChange]) -> int | None:
    """Of one request's visits, the first to arrive, or else the last that is on its way."""
    if arrivals := [(v.arrived_s, i) for i, v in enumerate(visits) if v.arrived_s is not None]:
        return min(arrivals)[1]  # after a partition two units may both have come
    # A unit that stood down may have been the second of two.
    going = [
        index
        for index, visit in enumerate(visits)
        if visit.left_s is None and (visit is visits[-1] or not _is_lost(visit, contacts))
    ]
    return going[-1] if going else None


def _follow(request: RequestRecord, order: UnitResponse | None) -> None:
    if order and order.arrived_s is not None:
        request.unit, request.arrived_s, request.withdrawn_s = order.unit, order.arrived_s, None
    elif order and request.is_waiting:
        request.unit = order.unit


def _changes_of_unit(
    request: RequestRecord, responses: list[UnitResponse], order: UnitResponse | None
) -> int:
    end_s = min(_or_never(request.arrived_s), _or_never(request.withdrawn_s))
    given = [one for one in responses if one.dispatched_s <= end_s or one is order]
    return max(len(given) - (order is None or order is given[-1]), 0)


def _sum_up(record: CallRecord, orders: list[UnitResponse]) -> None:
    arrived = [order for order in orders if order.arrived_s is not None]
    withdrawn_s = [one.withdrawn_s for one in record.requests if one.withdrawn_s is not None]
    if orders:
        first = min(orders, key=lambda order: _or_never(order.arrived_s))
        record.unit, record.dispatched_s = first.unit, first.dispatched_s
        record.arrived_s = first.arrived_s
    elif not record.is_waiting:
        record.cancelled_s = max(withdrawn_s)
    elif record.responses:
        record.dispatched_s = record.responses[-1].dispatched_s
    if carried := [order for order in arrived if order.hospital]:
        first = min(carried, key=lambda order: (_or_never(order.at_hospital_s), order.arrived_s))
        record.hospital, record.at_hospital_s = first.hospital, first.at_hospital_s
    cleared_s = [order.cleared_s for order in arrived if order.cleared_s is not None]
    if arrived and len(cleared_s) == len(arrived) and not record.is_waiting:
        record.cleared_s = max(cleared_s + withdrawn_s)


def _or_never(time_s: float | None) -> float:
    return inf if time_s is None else time_s


def _is_lost(visit: Visit, contacts: list[ContactChange]) -> bool:
    since = [c for c in contacts if c.unit == visit.unit and c.time_s >= visit.heard_s]
    return bool(since) and max(since, key=lambda c: (c.time_s, c.broker, c.stamp)).is_lost
