"""What a crew has yet to see. Each banner waits until the crew says that it has seen it. No I/O.

A change of order is an event, and is kept until it is seen. All else is a fact that holds for a
while, such as a note on the call, and is news while it holds and has not been seen. Only checksums
of the seen facts are kept, so the address and the notes are never stored.
"""

from __future__ import annotations

import re
from typing import NamedTuple
from zlib import crc32

from msgspec import Struct

from ...core.bounded import evict_oldest
from ...core.calls import Call
from ...core.needs import call_id_of
from ...core.vehicle import State
from ...wire.messages import CallDetails
from ..protocol.ambulance import Ambulance
from ..protocol.duty.orders import ChangeReason, OrderChange
from .real_vehicle import RealVehicle

UNANSWERED = "unanswered"

_CHANGES_KEPT = 20
_CALLS_KEPT = 4
_STOOD_DOWN = frozenset(
    {
        ChangeReason.CANCELLED,
        ChangeReason.NOT_NEEDED,
        ChangeReason.ANOTHER_UNIT,
        ChangeReason.MORE_URGENT_CALL,
        ChangeReason.OTHER_CALL,
        ChangeReason.DISPATCHER,
    }
)
_SENTENCE_END = re.compile(r"(?<=[.!?;。])\s+|\n")


class Banner(Struct, frozen=True):
    id: str
    kind: str  # a `ChangeReason`, `UNANSWERED`, or the kind of a fact
    call: str | None
    time_s: float | None = None  # of a change
    text: str = ""  # the new notes, address or priority, or a hospital's name


class NewsRecord(Struct, frozen=True):
    changes: tuple[Banner, ...] = ()
    seen: dict[str, frozenset[int]] = {}  # by call
    avoided: frozenset[str] = frozenset()


class _Fact(NamedTuple):
    kind: str
    text: str
    checksum: int
    is_in_order: bool  # the crew reads it as part of a new order


class CrewNews:
    def __init__(self, vehicle: RealVehicle, record: NewsRecord) -> None:
        self._vehicle = vehicle
        self._changes = list(record.changes)
        self._seen = dict(record.seen)
        self._avoided = record.avoided  # the hospitals that were on diversion during this transport
        self._noted: OrderChange | None = None

    def record(self) -> NewsRecord:
        return NewsRecord(tuple(self._changes), dict(self._seen), self._avoided)

    def add(self, kind: str, call: str | None, time_s: float) -> None:
        """Adds a banner, in place of any unseen one of the same kind for the same call."""
        others = [one for one in self._changes if (one.kind, one.call) != (kind, call)]
        banner = Banner(_id(kind, call, time_s), kind, call, time_s)
        self._changes = [*others, banner][-_CHANGES_KEPT:]

    def follow(self, brain: Ambulance, time_s: float) -> None:
        """Call this after each step of the agent, which keeps only its latest change of order."""
        status, change = self._vehicle.status, brain.order_change
        if change and change is not self._noted:
            self._noted = change
            call_id = call_id_of(change.call.id) if change.call else None
            self.add(change.reason, call_id, change.time_s)
        if brain.order:  # a crew that has the call again, as for another need, must not stay away
            own_id = call_id_of(brain.order.id)
            self._changes = [
                one for one in self._changes if one.call != own_id or one.kind not in _STOOD_DOWN
            ]
        is_transporting = status.state is State.TRANSPORTING
        diverted = self._vehicle.diverted(time_s)
        self._avoided = self._avoided | diverted if is_transporting else frozenset()
        for call_id, facts in self._facts(brain, time_s).items():
            if call_id not in brain.details:
                continue
            if call_id in self._seen:  # a fact that ends is news again if it returns
                self._seen[call_id] &= {fact.checksum for fact in facts}
            elif status.awaits_answer or not status.call or call_id_of(status.call.id) != call_id:
                self._mark_seen(call_id, [fact for fact in facts if fact.is_in_order])
            else:  # the crew accepted before the address and the notes came
                self._mark_seen(call_id, [fact for fact in facts if fact.kind == "priority"])

    def unseen(self, brain: Ambulance, time_s: float) -> list[Banner]:
        """New notes come first, since they may warn of a danger."""
        banners = [*self._changes, *(banner for banner, _ in self._unseen_facts(brain, time_s))]
        return sorted(banners, key=lambda banner: banner.kind != "notes")

    def is_unseen(self, kind: str, time_s: float | None = None) -> bool:
        return any(one.kind == kind and time_s in (None, one.time_s) for one in self._changes)

    def see(self, brain: Ambulance, time_s: float, banner_id: str | None) -> None:
        """Marks one banner as seen, or all. One whose text has grown has a new id, and stays."""
        self._changes = [one for one in self._changes if banner_id not in (None, one.id)]
        for banner, facts in self._unseen_facts(brain, time_s):
            if banner.call and banner_id in (None, banner.id):
                self._mark_seen(banner.call, facts)

    def see_change(self, change_s: float) -> None:
        self._changes = [one for one in self._changes if one.time_s != change_s]

    def _mark_seen(self, call_id: str, facts: list[_Fact]) -> None:
        self._seen[call_id] = self._seen.pop(call_id, frozenset()) | {
            fact.checksum for fact in facts
        }
        evict_oldest(self._seen, _CALLS_KEPT)

    def _unseen_facts(self, brain: Ambulance, time_s: float) -> list[tuple[Banner, list[_Fact]]]:
        groups: dict[tuple[str, str], list[_Fact]] = {}
        for call_id, facts in self._facts(brain, time_s).items():
            for fact in facts:
                is_news = fact.checksum not in self._seen.get(call_id, ())
                if is_news and (fact.kind != "reopened" or self._is_nearer(fact.text, time_s)):
                    groups.setdefault((fact.kind, call_id), []).append(fact)
        banners = []
        for (kind, call_id), facts in groups.items():
            text = "\n".join(fact.text for fact in facts) if kind == "notes" else facts[0].text
            banner_id = _id(call_id, [fact.checksum for fact in facts])
            banners.append((Banner(banner_id, kind, call_id, text=text), facts))
        return banners

    def _is_nearer(self, hospital: str, time_s: float) -> bool:
        nearer = self._vehicle.nearer_hospital(time_s)
        return nearer is not None and nearer.name == hospital

    def _facts(self, brain: Ambulance, time_s: float) -> dict[str, list[_Fact]]:
        status, diverted = self._vehicle.status, self._vehicle.diverted(time_s)
        facts: dict[str, list[_Fact]] = {}

        def of(request: Call) -> list[_Fact]:
            call_id = call_id_of(request.id)
            if call_id not in facts:
                details = brain.details.get(call_id)
                facts[call_id] = _facts_in(details, priority_of(request, brain)) if details else []
            return facts[call_id]

        if status.call:
            own = of(status.call)
            own += [_fact("reopened", name) for name in sorted(self._avoided - diverted)]
            if status.state is State.TRANSPORTING and self._vehicle.is_turned_away(time_s):
                own.append(_fact("none_open", ""))
        if brain.next_call:
            of(brain.next_call).append(_fact("next_call", ""))
        return facts


def priority_of(request: Call, brain: Ambulance) -> int:
    """The call's present priority, which may have changed since the crew set out."""
    if brain.order and brain.order.id == request.id:
        return brain.order.priority
    details = brain.details.get(call_id_of(request.id))
    return (details and details.priority) or request.priority


def _facts_in(details: CallDetails, priority: int) -> list[_Fact]:
    """Notes are split into sentences, so that after an edit only the new ones are shown."""
    sentences = dict.fromkeys(map(str.strip, _SENTENCE_END.split(details.notes)))
    in_order = [
        *(("notes", sentence) for sentence in sentences),
        ("address", details.address),
        *(("priority", str(level)) for level in range(priority, 4)),  # so a lower one is no news
    ]
    return [
        *(_fact("notes", note.text, note.id) for note in reversed(details.added_notes)),
        *(_fact(kind, text, is_in_order=True) for kind, text in in_order if text),
    ]


def _fact(kind: str, text: str, note_id: str = "", *, is_in_order: bool = False) -> _Fact:
    return _Fact(kind, text, crc32(ascii((kind, text, note_id)).encode()), is_in_order)


def _id(*parts: object) -> str:
    return f"{crc32(ascii(parts).encode()):08x}"
