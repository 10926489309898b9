"""One call's story, in plain words: where its time went, and all that happened to it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from math import inf

from msgspec import structs

from ..core.errors import InputError
from ..core.needs import call_id_of, is_stand_in, stood_in_for
from ..core.notices import Notice
from ..core.region import Region, UnitSpec
from ..core.rules import ANY_AMBULANCE
from ..core.timetable import Timetable
from ..core.wording import listed, quoted, span, suggestion, tallied
from ..wire.entries import Acted
from ..wire.messages import AuctionReport
from .auction_story import auction_lines, displacement, weight_of
from .delays import FleetHistory, delay_lines
from .needs import orders_of
from .run import CallRecord, RequestRecord, RunRecord

MOVED = "moved"  # an action's verb

_UTC = Timetable()
_OTHER_ACTIONS_TOLD = 20
_NEEDS_CHANGE = "from needing"
_PRIORITY_CHANGE = re.compile(r"from priority (\d) to ")

Happening = tuple[float, list[str]]  # when, a sentence's end, and details to indent under it


class RunStories:
    """Tells the stories of a finished run's calls, for both `explain` and the replay."""

    def __init__(
        self,
        run: RunRecord,
        region: Region,
        fleet: Sequence[UnitSpec] = (),
        closure_name: Callable[[Notice], str] | None = None,
    ) -> None:
        self._run, self._closure_name = run, closure_name
        self.calls = {record.call.id: record for record in run.calls}
        self.history = FleetHistory(region, fleet, run.tracks, run.outages, self.calls.get)
        self.notices = notices_held(run, region.config.notices)

    def explain(self, call_id: str) -> list[str]:
        if call_id not in self.calls:
            hint = suggestion(call_id, self.calls)
            raise InputError(f"The run has no call {quoted(call_id)}. {hint}")
        return self.tell(self.calls[call_id])

    def tell(self, record: CallRecord, time_s: float = inf) -> list[str]:
        """`record` is the call as it stood at `time_s`."""
        return tell(
            [story for story in self._run.stories if story.time_s <= time_s],
            record,
            [notice for notice in self.notices if notice.start_s <= time_s],
            [action for action in self._run.actions if action.time_s <= time_s],
            timetable=self.history.region.timetable,
            closure_name=self._closure_name,
            history=None if record.is_waiting and time_s < self._run.end_s else self.history,
        )


def tell(
    stories: Iterable[AuctionReport],
    record: CallRecord,
    notices: Sequence[Notice] = (),
    actions: Iterable[Acted] = (),
    *,
    timetable: Timetable = _UTC,
    closure_name: Callable[[Notice], str] | None = None,
    private: Iterable[tuple[float, str]] = (),
    history: FleetHistory | None = None,
) -> list[str]:
    """Lines of text, with details indented under them.

    With a `history`, it begins with where the time went and who could not come.
    `private` are the times and words of what was written in its address and notes.
    """
    call, first_needs = record.call, needs_over_time(record)[0][1]
    priority, received = priority_at(record, call.received_s), timetable.local_time(call.received_s)
    lines = [f"Call {call.id}, priority {priority}, came in at {received:%H:%M:%S %Z on %Y-%m-%d}."]
    if first_needs not in ([], [ANY_AMBULANCE]):
        lines.append(f"It needed {tallied(first_needs)}.")
    lines += delay_lines(record, priority, history) if history else ()
    happenings = [
        *_actions(record, actions, private),
        *_changes_of_need(record),
        *_auctions(record, stories),
        *_orders(record, history),
        *_setbacks(record),
    ]
    # An auction is reported once it has settled, just after its order, but it reads better before.
    for time_s, (text, *details) in sorted(happenings, key=lambda happening: int(happening[0])):
        lines.append(f"At {timetable.local_time(time_s):%H:%M:%S}, {text}")
        lines += [f"  {detail}" for detail in details]
    return [*lines, *_unmet(record), *_conditions(record, notices, closure_name)]


def notices_held(run: RunRecord, planned: Iterable[Notice]) -> list[Notice]:
    """A notice that is issued again during the run takes the place of the scenario's."""
    issued_s = {notice.id: notice.start_s for notice in reversed(run.notices)}
    ends_s = ((one, min(one.end_s, issued_s.get(one.id, inf))) for one in planned)
    return [*run.notices, *(structs.replace(one, end_s=end_s) for one, end_s in ends_s)]


def priority_change(old: int, new: int) -> str:
    """The detail of an action that changes a priority. `priority_at` parses it."""
    return f"from priority {old} to priority {new}"


def needs_change(old: str, new: str) -> str:
    """The detail of an action that changes a call's needs."""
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
    times_s = {s for _, *ends in spans for s in ends if s > received_s} - {inf, record.cancelled_s}
    return [
        (time_s, [need for need, start_s, end_s in spans if start_s <= time_s < end_s])
        for time_s in sorted({received_s, *times_s})
    ]


def open_span_s(record: CallRecord) -> tuple[float, float]:
    """The time from the call's receipt until it was cleared or cancelled."""
    ends_s = [end_s for end_s in (record.cleared_s, record.cancelled_s) if end_s is not None]
    return record.call.received_s, min(ends_s, default=inf)


def action_words(action: Acted) -> str:
    subject = f"call {action.subject}" if action.is_of_call else action.subject
    return f"{action.by} {action.verb} {subject} {action.detail}".strip() + "."


def _actions(
    record: CallRecord, others: Iterable[Acted], private: Iterable[tuple[float, str]]
) -> Iterator[Happening]:
    """The actions on this call, and those on units, roads, hospitals and alerts meanwhile."""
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
    """The changes of its needs, except a dispatcher's, which are told as actions."""
    told_s = {one.time_s for one in record.actions if one.detail.startswith(_NEEDS_CHANGE)}
    for (_, old), (time_s, new) in pairwise(needs_over_time(record)):
        askers = [r.asked_by for r in record.requests if r.asked_by and r.requested_s == time_s]
        if askers:
            added = (Counter(new) - Counter(old)).elements()
            yield time_s, [f"the crew of {askers[0]} asked for {tallied(added)}."]
        elif time_s not in told_s:
            yield time_s, [f"its needs changed from {tallied(old)} to {tallied(new) or 'none'}."]


def _auctions(record: CallRecord, stories: Iterable[AuctionReport]) -> Iterator[Happening]:
    """The auctions that were held for the call, and those that took a unit from it."""
    in_order = sorted(stories, key=lambda story: story.time_s)
    for index, story in enumerate(in_order):
        if call_id_of(story.call) == record.call.id:
            text = f"{story.host} held its auction{_for_need(record, story.call)}."
            if 0 < weight_of(in_order[:index], story.call) < story.weight:
                text += " The call now counted as more urgent than before."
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
    """A phrase such as " for ALS", or an empty text if the call has only one need."""
    need = wanted.need if (wanted := _request(record, stood_in_for(request))) else None
    if is_stand_in(request):
        return f" for a unit to go ahead of {need or 'another'}"
    return f" for {need}" if need and len(record.requests) > 1 else ""


def _orders(record: CallRecord, history: FleetHistory | None) -> Iterator[Happening]:
    for order in orders_of(record):
        unit, role, ended_s = order.unit, _for_need(record, order.request), order.cleared_s
        if is_stand_in(order.request):
            role = f", going first in place of {order.need},"
        elif role:
            role = f", as its {order.need},"
        yield order.dispatched_s, [f"{unit}{role} got the order."]
        if order.void_arrival_s is not None:
            yield order.void_arrival_s, [f"{unit} reported an arrival that no longer counts."]
        elif order.arrived_s is not None:
            after = span(order.arrived_s - record.call.received_s)
            yield order.arrived_s, [f"{unit}{role} reached the patient after {after}."]
        elif ended_s is not None and order.is_declined:
            yield ended_s, [f"the crew of {unit} declined it."]
        elif ended_s is not None and order.is_unanswered:
            yield ended_s, [f"the crew of {unit} did not answer, so it left service."]
        elif (
            history
            and ended_s is not None
            and (others := history.other_calls(unit, record.call.id, ended_s, ended_s))
        ):
            yield ended_s, [f"{unit} was sent to {history.call_name(others[0])} instead."]
        elif ended_s is not None:
            yield ended_s, [f"{unit} was stood down."]
        if order.hospital and order.at_hospital_s is not None:
            yield order.at_hospital_s, [f"{unit} brought the patient to {order.hospital}."]


def _setbacks(record: CallRecord) -> Iterator[Happening]:
    for request in record.requests:
        if (override := request.override) and override.reason:
            text = f"{override.unit} was chosen, but that did not hold: {override.reason}."
            yield override.time_s, [text]
    if record.cancelled_s is not None:
        units = list(dict.fromkeys(order.unit for order in record.responses))
        sent = f" {listed(units)} had been sent." if units else ""
        after = span(record.cancelled_s - record.call.received_s)
        yield record.cancelled_s, [f"it was cancelled after {after}.{sent}"]


def _unmet(record: CallRecord) -> Iterator[str]:
    unmet = [request.need for request in record.requests if request.is_waiting and not request.unit]
    if unmet and len(record.requests) > 1:
        yield f"It has no unit yet for {tallied(unmet)}."
    elif record.unit is None and record.cancelled_s is None:
        yield "It has no unit yet."


def _conditions(
    record: CallRecord, notices: Sequence[Notice], closure_name: Callable[[Notice], str] | None
) -> Iterator[str]:
    """The closures and diversions in force while a unit may have been driving for the call."""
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
