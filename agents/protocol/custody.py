"""Keeps every call in somebody's hands, whoever dies, and in the end in one unit's only.

A unit tells its neighbours and the brokers which calls it answers for. Those who outlive it offer
the calls again, and the auction merges any that were not really lost.

Invariants:
- A unit drops a call only for another unit's claim to it, and a broker that passes such a claim on
  offers the call again if the claim ends.
- Claims are ordered by a dispatcher's latest choice, then by their announced arrival and then by
  name, so two units that brokers can hear never both stand down for each other.
"""

from __future__ import annotations

from functools import partial

from ...wire.messages import Covered, Custody, IncomingCall, Review
from .auction.held_calls import HeldCalls
from .context import Context
from .duty.orders import ChangeReason, Orders
from .links.overlay import Overlay
from .links.relay import Relayer
from .links.uplink import Uplink

MAX_CALLS_TOLD = 1000
_NEARLY_THERE_S = 60.0


class Custodian:
    def __init__(
        self,
        context: Context,
        overlay: Overlay,
        orders: Orders,
        held_calls: HeldCalls,
        uplink: Uplink,
        relayer: Relayer,
    ) -> None:
        self.statement = Custody(edition=0, calls=(), order=None, patient=None)
        self._context = context
        self._overlay = overlay
        self._orders = orders
        self._held_calls = held_calls
        self._uplink = uplink
        self._relayer = relayer
        self._of_peers: dict[str, Custody] = {}

    def place(self, incoming: IncomingCall) -> None:
        """Pass a call to the neighbour nearest to it, or host it if none is nearer."""
        call, name, overlay = incoming.call, self._context.name, self._overlay
        if overlay.site.vertex is None or call.id in self._orders.reached:
            return
        sites = {name: overlay.site.vertex}
        if call.id not in self._held_calls.by_id:
            for unit, peer in overlay.peers.items():
                if peer.site.vertex is not None and unit not in incoming.trail:
                    sites[unit] = peer.site.vertex
        units = sorted(sites)
        vertices = [sites[unit] for unit in units]
        nearest = units[self._context.open_router.nearest_source(call.vertex, vertices)]
        if nearest == name:
            self._held_calls.add(call, may_be_copy=incoming.may_be_copy)
        else:
            onward = IncomingCall(call, (*incoming.trail, name), may_be_copy=incoming.may_be_copy)
            self._context.channel.send(nearest, overlay.peers[nearest].site.address, onward)

    def place_past(self, silent: str, sent: IncomingCall) -> None:
        """An urgent call does not wait to learn whether a neighbour is dead."""
        if sent.call.priority == 1:
            self.place(IncomingCall(sent.call, (silent, *sent.trail[:-1]), may_be_copy=True))

    def follow_orders(self) -> None:
        """An order that the crew gives up stays among the held calls, but is no longer covered."""
        if self._orders.order is None and self.statement.order is not None:
            self.publish_soon()

    def publish_soon(self) -> None:
        """A new order is told at once, with the move that goes with it.

        Most calls leave their first host within a moment, and need never be mentioned.
        """
        context, order = self._context, self._orders.order
        is_new_order = order is not None and order.id != self.statement.order
        due_s = context.now.network_s + (0 if is_new_order else context.channel.retry_s)
        context.network_timers.set_by("custody", max(due_s, context.rush_until_s), self.publish)

    def publish(self) -> None:
        orders, before = self._orders, self.statement
        calls = tuple(held.call for held in self._held_calls.by_id.values())[:MAX_CALLS_TOLD]
        order = orders.order.id if orders.order else None
        patient = orders.patients[-1] if orders.patients else None
        claim = calls, order, patient, orders.assignment
        if claim == (before.calls, before.order, before.patient, before.assignment):
            return
        self.statement = Custody(
            edition=before.edition + 1,
            calls=calls,
            order=order,
            patient=patient,
            arrival_s=orders.expected_arrival_s(),
            assignment=orders.assignment,
        )
        self._context.save_before_sending()
        for unit in self._overlay.peers:
            self._send(unit)
        self._uplink.tell_joined(self.statement)

    def tell(self, unit: str) -> None:
        """A new neighbour takes it that a unit holds nothing, unless told."""
        if self.statement.calls and unit in self._overlay.peers:
            self._send(unit)

    def receive(self, sender: str, incarnation: int, custody: Custody) -> None:
        peer, before = self._overlay.peers.get(sender), self._of_peers.get(sender)
        if peer is None or peer.edition[0] != incarnation:
            return
        if before and before.edition >= custody.edition:
            return
        self._of_peers[sender] = custody
        context, order = self._context, custody.order
        if custody.patient:
            self._held_calls.close(custody.patient)
        if order in self._held_calls.by_id:
            self._held_calls.review_in(order, context.channel.retry_s)
        elif order and len(self._claimants(order)) > 1:  # unless it is only changing hands
            context.after(("double", order), context.channel.timeout_s, partial(self._warn, order))

    def hear_covered(self, covered: Covered) -> None:
        """A unit that no broker hears cannot win the comparison, so it yields to any claim."""
        context, call_id = self._context, covered.call
        own, theirs = self._orders.assignment or (), covered.assignment or ()
        if covered.unit is None:
            self._held_calls.close(call_id, ChangeReason.NOT_NEEDED)
        elif covered.unit == context.name or call_id not in self._held_calls.by_id:
            return
        elif not self._held_calls.has_unit(call_id):
            self._held_calls.remove(call_id)
        elif theirs > own:
            self._held_calls.remove(call_id, ChangeReason.DISPATCHER)
        elif not self._uplink.is_joined:  # the links may be healing, so give them time
            self._uplink.ping_lost()
            wait_s = 2 * context.channel.timeout_s
            context.within(("yield", call_id), wait_s, partial(self._yield_if_unheard, call_id))
        elif own == theirs and self.statement.order == call_id:
            claim = self.statement.arrival_s or 0.0, context.name
            if (covered.arrival_s, covered.unit) < claim:
                self._held_calls.remove(call_id)

    def forget(self, unit: str) -> None:
        self._of_peers.pop(unit, None)

    def take_over(self, unit: str) -> None:
        custody = self._of_peers.pop(unit, None)
        for call in custody.calls if custody else ():
            self.place(IncomingCall(call, may_be_copy=True))

    def _send(self, unit: str) -> None:
        address = self._overlay.peers[unit].site.address
        self._context.channel.send(unit, address, self.statement, is_notice=True)

    def _claimants(self, call_id: str) -> list[str]:
        return [unit for unit, custody in self._of_peers.items() if custody.order == call_id]

    def _warn(self, call_id: str) -> None:
        """Two units that are not each other's neighbours would not find out for themselves."""
        claimants = self._claimants(call_id)
        for unit in claimants if len(claimants) > 1 else ():
            self._relayer.send(unit, self._relayer.here, (), Review(call_id))

    def _yield_if_unheard(self, call_id: str) -> None:
        if self._uplink.is_joined or not self._held_calls.has_unit(call_id):
            return
        arrival_s = self._orders.expected_arrival_s() or 0.0
        if arrival_s > self._context.now.scenario_s + _NEARLY_THERE_S:
            self._held_calls.remove(call_id)
