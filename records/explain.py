"""One call's story, in plain words: its auctions, what people did, and how it ended."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from math import inf

from ..core.errors import InputError
from ..core.needs import call_id_of, is_stand_in, stood_in_for
from ..core.notices import Notice
from ..core.rules import ANY_AMBULANCE
from ..core.timetable import Timetable
from ..core.wording import clock, listed, quoted, suggestion, tallied
from ..wire.messages import Acted, AuctionReport
from .auction_story import auction_lines, displacement
from .run import CallRecord, RequestRecord, RunRecord, UnitResponse

MOVED = "moved"  # an action's verb

_OTHER_ACTIONS_TOLD = 20
_NEEDS_CHANGE = "from needing"
_PRIORITY_CHANGE = re.compile(r"from priority (\d) to ")

Happening = tuple[float, list[str]]  # when, a sentence's end, and details to indent under it


def explain_call(run: RunRecord, call_id: str, planned: Iterable[Notice] = ()) -> list[str]:
    """`planned` are the scenario's notices."""
    by_id = {record.call.id: record for record in run.calls}
    if call_id not in by_id:
        raise InputError(f"The run has no call {quoted(call_id)}. {suggestion(call_id, by_id)}")
    lines = tell(run.stories, by_id[call_id], [*planned, *run.notices], run.actions)
    return lines if run.stories else [*lines, "This run held no auctions: only the swarm does."]


def tell(
    stories: Iterable[AuctionReport],
    record: CallRecord,
    notices: Sequence[Notice] = (),
    actions: Iterable[Acted] = (),
    *,
    timetable: Timetable | None = None,
    closure_name: Callable[[Notice], str] | None = None,
    private: Iterable[tuple[float, str]] = (),
) -> list[str]:
    """Lines of text. Details of an auction or an action are indented under it.

    With a `timetable`, the call came in at a time of day, and not so many seconds into a run.
    `private` are the times and words of what was written in its address and notes.
    """
    call, first_needs = record.call, needs_over_time(record)[0][1]
    when = f"{call.received_s:.0f} s"
    if timetable:
        when = f"{timetable.local_time(call.received_s):%H:%M:%S %Z on %Y-%m-%d}"
    lines = [f"Call {call.id}, priority {priority_at(record, call.received_s)}, came in at {when}."]
    if first_needs not in ([], [ANY_AMBULANCE]):
        lines.append(f"It needed {tallied(first_needs)}.")
    happenings = [
        *_actions(record, actions, private),
        *_changes_of_need(record),
        *_auctions(record, stories),
        *_setbacks(record),
    ]
    for time_s, (text, *details) in sorted(happenings, key=lambda happening: happening[0]):
        lines.append(f"After {clock(time_s - call.received_s)}, {text}")
        lines += [f"  {detail}" for detail in details]
    return [*lines, *_ending(record), *_conditions(record, notices, closure_name)]


def priority_change(old: int, new: int) -> str:
    """An action's detail, which `priority_at` reads."""
    return f"from priority {old} to priority {new}"


def needs_change(old: str, new: str) -> str:
    """An action's detail."""
    return f"{_NEEDS_CHANGE} {old} to needing {new}"


def priority_at(record: CallRecord, time_s: float) -> int:
    """A record has only the last priority. The actions say what it was before."""
    later = (one for one in record.actions if one.time_s > time_s)
    changes = filter(None, (_PRIORITY_CHANGE.match(one.detail) for one in later))
    return next((int(change[1]) for change in changes), record.call.priority)


def needs_over_time(record: CallRecord) -> list[tuple[float, list[str]]]:
    """The needs at its receipt, and after each change."""
    received_s = record.call.received_s
    spans = [
        (one.need, one.requested_s, inf if one.withdrawn_s is None else one.withdrawn_s)
        for one in record.requests
    ]
    times_s = {s for _, *span in spans for s in span if s > received_s} - {inf, record.cancelled_s}
    return [
        (time_s, [need for need, start_s, end_s in spans if start_s <= time_s < end_s])
        for time_s in sorted({received_s, *times_s})
    ]


def open_span_s(record: CallRecord) -> tuple[float, float]:
    """From its receipt until it was cleared or cancelled."""
    ends_s = [end_s for end_s in (record.cleared_s, record.cancelled_s) if end_s is not None]
    return record.call.received_s, min(ends_s, default=inf)


def action_words(action: Acted) -> str:
    subject = f"call {action.subject}" if action.is_of_call else action.subject
    return f"{action.by} {action.verb} {subject} {action.detail}".strip() + "."


def _actions(
    record: CallRecord, others: Iterable[Acted], private: Iterable[tuple[float, str]]
) -> Iterator[Happening]:
    """Its own, and those about units, roads, hospitals and alerts while it was open."""
    start_s, end_s = open_span_s(record)
    during = [one for one in others if not one.is_of_call and start_s <= one.time_s <= end_s]
    during.sort(key=lambda action: action.time_s)
    own = [(action.time_s, [action_words(action)]) for action in record.actions]
    for written_s, words in private if own else ():  # each goes under the last action of its time
        min(reversed(own), key=lambda one: abs(one[0] - written_s))[1].append(words)
    yield from own
    for action in during[:_OTHER_ACTIONS_TOLD]:
        yield action.time_s, [action_words(action)]
    if rest := during[_OTHER_ACTIONS_TOLD:]:
        yield rest[0].time_s, [f"{len(rest):,} more actions followed, none of them on this call."]


def _changes_of_need(record: CallRecord) -> Iterator[Happening]:
    """A dispatcher's action has told of its own change."""
    told_s = {one.time_s for one in record.actions if one.detail.startswith(_NEEDS_CHANGE)}
    for (_, old), (time_s, new) in pairwise(needs_over_time(record)):
        askers = [r.asked_by for r in record.requests if r.asked_by and r.requested_s == time_s]
        if askers:
            added = (Counter(new) - Counter(old)).elements()
            yield time_s, [f"the crew of {askers[0]} asked for {tallied(added)}."]
        elif time_s not in told_s:
            yield time_s, [f"its needs changed from {tallied(old)} to {tallied(new) or 'none'}."]


def _auctions(record: CallRecord, stories: Iterable[AuctionReport]) -> Iterator[Happening]:
    """Those that were held for the call, and those that took a unit from it."""
    in_order = sorted(stories, key=lambda story: story.time_s)
    for index, story in enumerate(in_order):
        if call_id_of(story.call) == record.call.id:
            what = f"its auction{_for_need(record, story.call)}"
            text = f"{story.host} held {what}, at weight {story.weight}."
            yield story.time_s, [text, *auction_lines(story)]
        for request in (*(move.call for move in story.moves[1:]), story.left_waiting):
            if request and call_id_of(request) == record.call.id:
                chosen, need = _chosen_by(record, request, story.time_s), _for_need(record, request)
                text = displacement(story, request, in_order[:index], chosen)
                yield story.time_s, [f"{need.strip()}, {text}" if need else text]


def _request(record: CallRecord, key: str) -> RequestRecord | None:
    return next((one for one in record.requests if key == one.id or key in one.replaces), None)


def _chosen_by(record: CallRecord, request: str, time_s: float) -> str | None:
    override = wanted.override if (wanted := _request(record, request)) else None
    return override.unit if override and override.time_s <= time_s else None


def _for_need(record: CallRecord, request: str) -> str:
    """Empty where a call's only need is meant."""
    need = wanted.need if (wanted := _request(record, stood_in_for(request))) else None
    if is_stand_in(request):
        return f" for a unit to go ahead of {need or 'another'}"
    return f" for {need}" if need and len(record.requests) > 1 else ""


def _setbacks(record: CallRecord) -> Iterator[Happening]:
    for order in record.responses:
        if order.is_declined and order.cleared_s is not None:
            yield order.cleared_s, [f"the crew of {order.unit} declined it."]
        if order.is_unanswered and order.cleared_s is not None:
            yield (
                order.cleared_s,
                [f"the crew of {order.unit} did not answer, so it left service."],
            )
        if order.void_arrival_s is not None:
            yield order.void_arrival_s, [f"{order.unit} reported an arrival that no longer counts."]
    for request in record.requests:
        if (override := request.override) and override.reason:
            text = f"{override.unit} was chosen, but that did not hold: {override.reason}."
            yield override.time_s, [text]


def _ending(record: CallRecord) -> Iterator[str]:
    received_s = record.call.received_s
    if record.cancelled_s is not None:
        units = list(dict.fromkeys(order.unit for order in record.responses))
        sent = f" {listed(units)} had been sent." if units else ""
        yield f"It was cancelled after {clock(record.cancelled_s - received_s)}.{sent}"
        return
    plain = UnitResponse(record.call.id, "", record.unit or "", received_s, record.arrived_s)
    plain.hospital, plain.at_hospital_s = record.hospital, record.at_hospital_s
    has_several = len(record.requests) > 1 or any(is_stand_in(o.request) for o in record.responses)
    orders = record.responses if has_several else [plain]
    for order in sorted(orders, key=lambda order: order.arrived_s or inf):
        yield from _outcome(record, order)
    if not has_several and record.unit is None:
        yield "It has no unit yet."
    elif has_several and (
        unmet := [r.need for r in record.requests if r.is_waiting and not r.unit]
    ):
        yield f"It has no unit yet for {tallied(unmet)}."


def _outcome(record: CallRecord, order: UnitResponse) -> Iterator[str]:
    received_s, role = record.call.received_s, _for_need(record, order.request)
    if is_stand_in(order.request):
        role = f", going first in place of {order.need},"
    elif role:
        role = f", as its {order.need},"
    if order.arrived_s is not None:
        yield f"{order.unit}{role} reached the patient after {clock(order.arrived_s - received_s)}."
    elif order.unit and order.cleared_s is None and not order.is_void:
        yield f"{order.unit}{role} has the order."
    if order.hospital and order.at_hospital_s is not None:
        after = clock(order.at_hospital_s - received_s)
        yield f"The patient was at {order.hospital} after {after}."


def _conditions(
    record: CallRecord, notices: Sequence[Notice], closure_name: Callable[[Notice], str] | None
) -> Iterator[str]:
    """Whatever was in force while a unit may have been driving for it."""
    start_s, end_s = open_span_s(record)
    if record.at_hospital_s is not None and len(record.requests) <= 1:
        end_s = record.at_hospital_s
    closed, diverted = [], []
    for notice in notices:
        later = (n.start_s for n in notices if n.id == notice.id and n.version > notice.version)
        if max(notice.start_s, start_s) < min(notice.end_s, end_s, *later):
            if notice.hospital:
                diverted.append(notice.hospital)
            elif closure_name:
                closed.append(closure_name(notice))
            else:
                closed.append(notice.street or f"the area {notice.id}")
    if closed:
        yield f"Closed meanwhile: {listed(dict.fromkeys(closed))}."
    if diverted and record.hospital:
        yield f"On diversion meanwhile: {listed(dict.fromkeys(diverted))}."
