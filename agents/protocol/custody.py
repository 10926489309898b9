"""Keeps every call in somebody's hands, whoever dies.

A unit tells its neighbours and the broker which calls it answers for. Those who outlive it offer
the calls again, and the auction merges any that were not really lost.
"""

from __future__ import annotations

from ...core.calls import Call
from ...wire.messages import Custody, NewCall
from .context import Context
from .held_calls import Docket
from .orders import Duty
from .overlay import Overlay
from .uplink import Uplink

MAX_CALLS_TOLD = 1000


class Custodian:
    def __init__(
        self, context: Context, overlay: Overlay, duty: Duty, docket: Docket, uplink: Uplink
    ) -> None:
        self.statement = Custody(0, (), None, None)
        self._context = context
        self._overlay = overlay
        self._duty = duty
        self._docket = docket
        self._uplink = uplink
        self._of_peers: dict[str, Custody] = {}

    def place(self, call: Call, trail: tuple[str, ...] = ()) -> None:
        """Pass a call to the neighbour nearest to it, or host it if none is nearer."""
        name, overlay = self._context.name, self._overlay
        if overlay.site.vertex is None or call.id in self._duty.reached:
            return
        sites = {name: overlay.site.vertex}
        if call.id not in self._docket.cases:
            for unit, peer in overlay.peers.items():
                if peer.site.vertex is not None and unit not in trail:
                    sites[unit] = peer.site.vertex
        units = sorted(sites)
        vertices = [sites[unit] for unit in units]
        nearest = units[self._context.navigator.nearest_source(call.vertex, vertices)]
        if nearest == name:
            self._docket.add(call)
        else:
            address = overlay.peers[nearest].site.address
            self._context.channel.send(nearest, address, NewCall(call, (*trail, name)))

    def publish_soon(self) -> None:
        """Most calls leave their first host within this moment, and need never be mentioned."""
        context = self._context
        due_s = max(context.now.network_s + context.channel.retry_s, context.rush_until_s)
        context.network.set_by("custody", due_s, self.publish)

    def publish(self) -> None:
        duty, before = self._duty, self.statement
        calls = tuple(case.call for case in self._docket.cases.values())[:MAX_CALLS_TOLD]
        order = duty.order.id if duty.order else None
        patient = duty.patients[-1] if duty.patients else None
        if (calls, order, patient) == (before.calls, before.order, before.patient):
            return
        self.statement = Custody(before.edition + 1, calls, order, patient)
        self._context.must_save = True
        for unit in self._overlay.peers:
            self.tell(unit)
        if self._uplink.is_joined:
            self._uplink.send(self.statement)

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
            self._docket.close(custody.patient)
        if custody.order in self._docket.cases:
            self._docket.review_in(custody.order, self._context.channel.retry_s)

    def forget(self, unit: str) -> None:
        self._of_peers.pop(unit, None)

    def take_over(self, unit: str) -> None:
        custody = self._of_peers.pop(unit, None)
        for call in custody.calls if custody else ():
            self.place(call)
