"""What a run leaves behind, whichever policy or shell produced it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

from ..core.calls import Call
from ..core.notices import Notice
from ..core.rules import ANY_AMBULANCE, Rules
from ..core.track import TrackPoint
from ..wire.entries import Acted
from ..wire.messages import AuctionReport, Correction, Note, Refusal, Version, all_notes

Trace = dict[str, list[tuple[Any, ...]]]  # the rows of each table that `records.trace` lists


@dataclass(slots=True)
class UnitResponse:
    """One order to one unit. With no `arrived_s`, `cleared_s` is when the unit stood down."""

    request: str  # see `core.needs`
    need: str
    unit: str
    dispatched_s: float
    arrived_s: float | None = None
    at_hospital_s: float | None = None
    cleared_s: float | None = None
    hospital: str | None = None
    is_declined: bool = False  # by its crew
    is_unanswered: bool = False  # the order lapsed, which took the unit out of service
    void_arrival_s: float | None = None  # at the wrong place, or said by mistake

    @property
    def is_void(self) -> bool:
        return self.void_arrival_s is not None


REFUSALS: dict[Refusal, str] = {
    "off_duty": "the unit is off duty or out of service",
    "has_patient": "the unit has a patient",
    "cannot_transport": "the unit does not transport patients",
    "declined": "the crew declined",
    "other_assignment": "the unit was assigned to another call",
    "out_of_contact": "the unit is out of contact",
    "too_late": "the call no longer needed it",
}


@dataclass(slots=True)
class OverrideRecord:
    """A dispatcher's instruction to a unit. It is pending until the unit answers."""

    kind: Literal["assign", "out_of_service", "post"]
    unit: str
    version: Version
    time_s: float
    state: Literal["pending", "held", "refused"] = "pending"
    refusal: Refusal | None = None
    call: str | None = None  # the call's own id
    need: str | None = None
    post: tuple[float, float] | None = None  # latitude and longitude

    @property
    def reason(self) -> str | None:
        return self.refusal and REFUSALS[self.refusal]


@dataclass(slots=True)
class RequestRecord:
    """One of a call's needs, and how far it has got."""

    id: str
    need: str
    requested_s: float
    unit: str | None = None  # that reached it first, or is on its way
    arrived_s: float | None = None
    withdrawn_s: float | None = None  # alone, or with the whole call
    asked_by: str | None = None  # the unit whose crew asked for it
    override: OverrideRecord | None = None  # unless it was handed back
    replaces: dict[str, Correction] = field(default_factory=dict)  # its earlier ids, and why

    @property
    def is_waiting(self) -> bool:
        return self.arrived_s is None and self.withdrawn_s is None


@dataclass(slots=True)
class CallRecord:
    """With several units, the plain fields are of the first to arrive. But the hospital is the
    first patient's, and the call is cleared when all its requests are."""

    call: Call
    unit: str | None = None  # the unit that reached the patient first, or is on its way
    dispatched_s: float | None = None  # when that unit got its order
    arrived_s: float | None = None
    at_hospital_s: float | None = None
    cleared_s: float | None = None
    hospital: str | None = None
    cancelled_s: float | None = None
    reassignments: int = 0  # how often the call changed unit
    responses: list[UnitResponse] = field(default_factory=list)  # in the order given
    requests: list[RequestRecord] = field(default_factory=list)
    address: str = ""  # private, as are the notes
    notes: str = ""  # all of them, as one text
    actions: list[Acted] = field(default_factory=list)  # what people did, in time order
    added_notes: list[Note] = field(default_factory=list)  # in time order
    handling_s: float | None = None  # from receipt until dispatch; None: the rules' mean

    @property
    def first_notes(self) -> str:
        """The notes that the call came with."""
        added = all_notes("", self.added_notes)
        return self.notes.removesuffix(added).removesuffix("\n") if added else self.notes

    @property
    def needs(self) -> list[str]:
        """The call's needs as they stand, or as they stood when it was cancelled."""
        if not self.requests:
            return list(self.call.needs or [ANY_AMBULANCE])
        return [one.need for one in self.requests if one.withdrawn_s in (None, self.cancelled_s)]

    @property
    def is_waiting(self) -> bool:
        """Whether some need has yet to be met."""
        return any(request.is_waiting for request in self.requests)

    def awaits_ambulance(self, rules: Rules, requested_s: float) -> bool:
        """Whether a unit that cannot transport, if requested at this time, waits on scene for one.

        A unit that is sent for once an ambulance is there has work of its own to do.
        """
        arrivals_s = [one.arrived_s for one in self._ambulances(rules)]
        return bool(arrivals_s) and all(at is None or at > requested_s for at in arrivals_s)

    def relieves_first_responders(self, rules: Rules) -> bool:
        """Those that wait may go once an ambulance has come, or when none is coming any more."""
        ambulances = self._ambulances(rules)
        has_come = any(one.arrived_s is not None for one in ambulances)
        return has_come or not any(one.is_waiting for one in ambulances)

    def _ambulances(self, rules: Rules) -> list[RequestRecord]:
        return [one for one in self.requests if rules.is_for_transport(one.need)]


@dataclass(slots=True)
class Outage:
    """A time in which the broker could not reach a unit that was on duty."""

    unit: str
    start_s: float
    end_s: float | None = None  # None if it never came back


@dataclass(slots=True)
class RunRecord:
    policy: str
    units: list[str]
    end_s: float  # a run starts at scenario time zero
    calls: list[CallRecord]
    tracks: list[TrackPoint]  # in time order for each unit, with a last point at `end_s`
    messages: int = 0
    counters: dict[str, int] = field(default_factory=dict)
    stories: list[AuctionReport] = field(default_factory=list)  # only the swarm holds auctions
    outages: list[Outage] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)  # each version issued, for while it held
    actions: list[Acted] = field(default_factory=list)  # those about calls too
    trace: Trace = field(default_factory=dict)  # only on request
