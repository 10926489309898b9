"""Keeps every call in somebody's hands, whoever dies.

A unit tells its neighbours and the broker which calls it answers for. Those who outlive it offer
the calls again, and the auction merges any that were not really lost.
"""

from __future__ import annotations

from ...core.calls import Call
from ...wire.messages import Custody, IncomingCall
from .context import Context
from .held_calls import HeldCalls
from .orders import Orders
from .overlay import Overlay
from .uplink import Uplink

MAX_CALLS_TOLD = 1000


class Custodian:
    def __init__(
        self,
        context: Context,
        overlay: Overlay,
        orders: Orders,
        held_calls: HeldCalls,
        uplink: Uplink,
    ) -> None:
        self.statement = Custody(edition=0, calls=(), order=None, patient=None)
        self._context = context
        self._overlay = overlay
        self._orders = orders
        self._held_calls = held_calls
        self._uplink = uplink
        self._of_peers: dict[str, Custody] = {}

    def place(self, call: Call, trail: tuple[str, ...] = ()) -> None:
        """Pass a call to the neighbour nearest to it, or host it if none is nearer."""
        name, overlay = self._context.name, self._overlay
        if overlay.site.vertex is None or call.id in self._orders.reached:
            return
        sites = {name: overlay.site.vertex}
        if call.id not in self._held_calls.by_id:
            for unit, peer in overlay.peers.items():
                if peer.site.vertex is not None and unit not in trail:
                    sites[unit] = peer.site.vertex
        units = sorted(sites)
        vertices = [sites[unit] for unit in units]
        nearest = units[self._context.router.nearest_source(call.vertex, vertices)]
        if nearest == name:
            self._held_calls.add(call)
        else:
            address = overlay.peers[nearest].site.address
            self._context.channel.send(nearest, address, IncomingCall(call, (*trail, name)))

    def publish_soon(self) -> None:
        """Most calls leave their first host within this moment, and need never be mentioned."""
        context = self._context
        due_s = max(context.now.network_s + context.channel.retry_s, context.rush_until_s)
        context.network_timers.set_by("custody", due_s, self.publish)

    def publish(self) -> None:
        orders, before = self._orders, self.statement
        calls = tuple(held.call for held in self._held_calls.by_id.values())[:MAX_CALLS_TOLD]
        order = orders.order.id if orders.order else None
        patient = orders.patients[-1] if orders.patients else None
        if (calls, order, patient) == (before.calls, before.order, before.patient):
            return
        self.statement = Custody(
            edition=before.edition + 1, calls=calls, order=order, patient=patient
        )
        self._context.save_before_sending()
        for unit in self._overlay.peers:
            self.tell(unit)
        self._uplink.tell_joined(self.statement)

    def tell(self, unit: str) -> None:
        if peer := self._overlay.peers.get(unit):
            self._context.channel.send(unit, peer.site.address, self.statement)

    def receive(self, sender: str, incarnation: int, custody: Custody) -> None:
        peer, before = self._overlay.peers.get(sender), self._of_peers.get(sender)
        if peer is None or peer.edition[0] != incarnation:
            return
        if before and before.edition >= custody.edition:
            return
        self._of_peers[sender] = custody
        if custody.patient:
            self._held_calls.close(custody.patient)
        if custody.order in self._held_calls.by_id:
            self._held_calls.review_in(custody.order, self._context.channel.retry_s)

    def forget(self, unit: str) -> None:
        self._of_peers.pop(unit, None)

    def take_over(self, unit: str) -> None:
        custody = self._of_peers.pop(unit, None)
        for call in custody.calls if custody else ():
            self.place(call)
