"""Obeys a human dispatcher, whose decisions reach the unit through a broker.

An `Assign` sends this unit to a request, whatever the auction would choose. A `Direction` takes it
out of service, or gives it a post or a hospital. `CallDetails` has a call's address and notes. The
unit decides whether it can obey, and reports its answer to the brokers.

Invariant: each assignment that names this unit is answered, and so is its end, unless the unit
reached the patient, the call is over, or a dispatcher ended it. Brokers repeat their word whenever
the unit joins, so only a direction is kept across a restart: it must hold with no broker alive.
"""

from __future__ import annotations

from ...core.bounded import evict_oldest
from ...core.calls import Call
from ...core.needs import call_id_of, need_of
from ...core.vehicle import WITH_PATIENT, State
from ...wire.messages import Assign, CallDetails, Direction, OverrideReport, Refusal, Version
from .auction.held_calls import HeldCalls
from .context import Context
from .duty.orders import ChangeReason, Orders
from .links.uplink import Uplink

_VERSIONS_KEPT = 64
_DETAILS_KEPT = 8


class Overrides:
    def __init__(
        self,
        context: Context,
        orders: Orders,
        held_calls: HeldCalls,
        uplink: Uplink,
        direction: Direction | None,
    ) -> None:
        self.direction = direction
        self._context = context
        self._orders = orders
        self._held_calls = held_calls
        self._uplink = uplink
        self._followed: Assign | None = None
        self._applied = direction  # the last whose hospital has been passed to the vehicle
        self._driven_to: str | None = None
        self._versions: dict[str, Version] = {}  # by request: a broker may be behind
        self._details: dict[str, CallDetails] = {}  # private, so never stored

    @property
    def details(self) -> dict[str, CallDetails]:
        calls = filter(None, (self._orders.order, self._orders.status.call))
        ids = [call_id_of(call.id) for call in calls]
        return {key: self._details[key] for key in ids if key in self._details}

    def receive(self, word: Assign | Direction | CallDetails) -> None:
        if isinstance(word, Assign):
            self._assign(word)
        elif isinstance(word, Direction):
            self._direct(word)
        else:
            self._details.pop(word.call, None)
            self._details[word.call] = word
            evict_oldest(self._details, _DETAILS_KEPT)

    def start(self) -> None:
        if self.direction:  # the answer was kept only until one broker had it
            self._answer(None, self.direction.version, None)
            self._obey(self.direction)

    def _direct(self, direction: Direction) -> None:
        if self.direction is None or self.direction.version < direction.version:
            self.direction = direction
            self._answer(None, direction.version, None)
            self._obey(direction)

    def _assign(self, assign: Assign) -> None:
        request, followed = assign.call.id, self._followed
        known = self._versions.pop(request, None)
        self._versions[request] = max(known or assign.version, assign.version)
        evict_oldest(self._versions, _VERSIONS_KEPT)
        if assign.unit != self._context.name:
            if followed and followed.call.id == request and followed.version <= assign.version:
                self._followed = None
                self._orders.end_assignment()
                if assign.unit:
                    self._held_calls.remove(request, ChangeReason.DISPATCHER)
        elif known is None or known < assign.version:
            refusal = self._refusal(assign.call, assign.version)
            self._answer(request, assign.version, refusal)
            if refusal is None:
                if followed and followed.call.id != request:
                    self._answer(followed.call.id, followed.version, "other_assignment")
                self._followed = assign
                self._held_calls.take_assigned(assign.call, assign.version)

    def follow_orders(self) -> None:
        followed, orders = self._followed, self._orders
        self._apply_hospital()
        if followed and orders.assignment is None:
            self._followed = None
            if followed.call.id not in orders.reached:
                refusal = self._refusal(followed.call, followed.version) or "out_of_contact"
                self._answer(followed.call.id, followed.version, refusal)

    def _apply_hospital(self) -> None:
        """Only once for each direction, since the crew may choose another hospital afterwards.

        A restart or a correction gives the crew its order anew, and then it is applied again.
        """
        direction, status = self.direction, self._orders.status
        order = status.call.id if status.call and status.state is State.RESPONDING else None
        is_due = direction is not self._applied or order not in (None, self._driven_to)
        self._applied, self._driven_to = direction, order
        if is_due and direction and direction.hospital:
            self._orders.choose_hospital(*direction.hospital)

    def _refusal(self, call: Call, version: Version) -> Refusal | None:
        """A dispatcher may interrupt a break, and send a type that the auction would not."""
        context, orders = self._context, self._orders
        needs_transport = context.rules.is_for_transport(need_of(call))
        reasons: dict[Refusal, bool] = {
            "too_late": call.id in orders.reached,
            "declined": call.id in orders.status.declined,
            "off_duty": not orders.takes_calls,
            "has_patient": orders.status.state in WITH_PATIENT,
            "cannot_transport": needs_transport and not context.unit_type.transports,
            "other_assignment": (orders.assignment or ()) > version,
        }
        return next((reason for reason, holds in reasons.items() if holds), None)

    def _obey(self, direction: Direction) -> None:
        graph = self._context.routing.region.graph
        post = graph.nearest_vertex(*direction.post)[0] if direction.post else None
        self._orders.direct(post, is_out_of_service=direction.is_out_of_service)

    def _answer(self, request: str | None, version: Version, refusal: Refusal | None) -> None:
        context = self._context
        report = OverrideReport(
            unit=context.name,
            request=request,
            version=version,
            refusal=refusal,
            time_s=context.now.scenario_s,
        )
        self._uplink.report(report, is_pressing=True)
