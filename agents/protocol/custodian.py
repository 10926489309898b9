"""A unit's part in making sure that each request gets exactly one unit, whatever fails.

A unit tells its neighbours and the brokers which requests it holds, and which one it is going to
(its *claim*). It also keeps what its neighbours tell it. So even with no broker, the requests of a
unit that dies are auctioned again, and if two units go to one request, the one with the worse claim
stands down. The rule is in `core/recovery.py`, and the brokers follow it too.
"""

from __future__ import annotations

from functools import partial
from math import inf

from ...core.bounded import evict_oldest
from ...core.recovery import Claim, KnownRequest, Recovery, RequestState
from ...wire.messages import Covered, Custody, IncomingCall, Reminder, RequestId
from .auction.held_calls import HeldCalls
from .context import Context
from .duty.orders import ChangeReason, Orders
from .links.overlay import Overlay
from .links.relay import Relayer
from .links.uplink import Uplink

MAX_CALLS_TOLD = 1000
_REMEMBERED = 32
_MOST_PASSED_TO = 16  # or a reminder for many requests would cost the square of the fleet
_NEARLY_THERE_S = 60.0
_PASSED_ON_LIFE_S = 60.0
_RIVAL_SEARCH_S = 30.0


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
        self.recovery = Recovery(context.rules.dispatch.order_patience_s, self._turn_s)
        self._context = context
        self._overlay = overlay
        self._orders = orders
        self._held_calls = held_calls
        self._uplink = uplink
        self._relayer = relayer
        self._of_peers: dict[str, Custody] = {}
        self._reminders: dict[RequestId, None] = {}
        self._passed_on: dict[str, tuple[str, float]] = {}  # by request: which broker, and when

    # Saying what this unit holds

    def publish_soon(self) -> None:
        """Most requests leave their first host within a moment, and need never be mentioned."""
        context = self._context
        due_s = max(context.now.network_s + context.channel.retry_s, context.burst_until_s)
        context.network_timers.set_by("custody", due_s, self.publish)

    def follow_orders(self) -> None:
        """Publish a changed claim at once, or another unit might stand down for the old one.

        In a burst of calls it may wait, because others give two holders one timeout to settle the
        matter themselves. They give no such time after a dispatcher's choice, so that never waits.
        """
        context, orders, said = self._context, self._orders, self.statement
        claim = orders.order and orders.order.id, orders.assignment, orders.status.awaits_answer
        if claim != (said.order, said.assignment, said.awaits_answer):
            held_until_s = context.burst_until_s if orders.assignment == said.assignment else -inf
            due_s = max(context.now.network_s, held_until_s)
            context.network_timers.set_by("custody", due_s, self.publish)

    def publish(self) -> None:
        context, orders, claim = self._context, self._orders, self._orders.claim()
        statement = partial(
            Custody,
            calls=tuple(held.call for held in self._held_calls.by_id.values())[:MAX_CALLS_TOLD],
            order=orders.order.id if orders.order else None,
            patient=orders.patients[-1] if orders.patients else None,
            arrival_s=claim and claim.arrival_s,
            assignment=orders.assignment,
            awaits_answer=orders.status.awaits_answer,
        )
        if statement(edition=self.statement.edition) == self.statement:
            return
        self.statement = statement(edition=self.statement.edition + 1)
        self._keep(context.name, self.statement)
        context.save_before_sending()
        for unit in self._overlay.peers:
            self.tell(unit)
        self._uplink.tell_joined(self.statement)

    def tell(self, unit: str) -> None:
        if peer := self._overlay.peers.get(unit):
            self._context.channel.send(unit, peer.site.address, self.statement, may_ack_late=True)

    # Hearing what others hold

    def receive(self, sender: str, incarnation: int, custody: Custody) -> None:
        peer, before = self._overlay.peers.get(sender), self._of_peers.get(sender)
        if (
            peer
            and peer.edition[0] == incarnation
            and (before or custody).edition <= custody.edition
        ):
            self._of_peers[sender] = custody
            if custody.patient:
                self._held_calls.close(custody.patient)
                self.recovery.end(custody.patient, self._context.now.network_s)
            self._keep(sender, custody)

    def silence(self, unit: str) -> None:
        if custody := self._of_peers.get(unit):
            now_s = self._context.now.network_s
            self.recovery.silence(unit, now_s, has_accepted=not custody.awaits_answer)

    def hear_again(self, unit: str) -> None:
        self.recovery.end_silence(unit)
        self.tell(unit)

    def lose(self, unit: str) -> None:
        self._of_peers.pop(unit, None)
        self.recovery.lose(unit, self._context.now.network_s, is_dead=True)

    def forget(self, unit: str) -> None:
        """It has moved away, and its new neighbours watch over its requests."""
        if self._of_peers.pop(unit, None) and unit not in self.recovery.silent_until_s:
            self.recovery.hear(unit, (), {}, self._context.now.network_s)

    def hear_claim(self, teller: str, covered: Covered) -> None:
        context, request = self._context, covered.call
        if covered.unit is None:
            self._held_calls.close(request, ChangeReason.NOT_NEEDED)
            return
        self._held_calls.yield_to(
            request, Claim(covered.unit, covered.arrival_s, covered.assignment)
        )
        if teller not in self._uplink.brokers or covered.unit == context.name:
            return
        self._passed_on.pop(request, None)
        self._passed_on[request] = teller, context.now.network_s
        evict_oldest(self._passed_on, _REMEMBERED)
        if self._held_calls.has_unit(request) and not self._uplink.is_joined:
            self._uplink.ping_lost()  # the links may be healing, so give them time
            wait_s = 2 * context.channel.timeout_s
            context.within(("unheard", request), wait_s, partial(self._yield_if_unheard, request))

    def hear_reminder(self, sender: str, reminder: Reminder) -> None:
        if reminder.request in self._reminders:
            return
        self._reminders[reminder.request] = None
        evict_oldest(self._reminders, _REMEMBERED)
        broker, orders = reminder.request[0], self._orders
        hops = [hop for hop in reminder.unheard if hop.name not in (sender, self._context.name)]
        if len(hops) > _MOST_PASSED_TO:
            hops = self._context.random.sample(hops, _MOST_PASSED_TO)
        for hop in hops:
            self._context.channel.send(hop.name, hop.address, reminder, reliable=False)
        for covered in reminder.covered:
            self.hear_claim(broker, covered)
        for call in reminder.calls:
            if orders.is_idle and orders.would_take(call) and not self.is_claimed(call.id, broker):
                self._held_calls.add(call, waits=False)  # the broker tries again if need be

    def is_claimed(self, request: str, asking: str) -> bool:
        """Whether to ignore a broker's try, because another broker has told of a claim.

        A broker that cannot hear a request's unit would keep sending others. The other broker's
        word counts only while that broker is in contact and keeps repeating it.
        """
        teller, told_s = self._passed_on.get(request, (asking, 0.0))
        is_live = self._context.now.network_s < told_s + _PASSED_ON_LIFE_S
        return teller != asking and is_live and self._uplink.brokers[teller].is_joined

    # Acting on it

    def step(self) -> None:
        context, recovery = self._context, self.recovery
        for known in recovery.take_due(context.now.network_s, context.channel.timeout_s):
            if known.state is RequestState.CONTESTED:
                self._confirm_claim(known)
                continue
            if known.state is RequestState.OPEN and not known.holders:
                self.place(IncomingCall(known.call))
            known.doubtful.clear()  # only a broker can reach those units
            recovery.let_go(known, context.now.network_s)

    def pass_on(self, unit: str, request: str) -> None:
        """The unit has just confirmed its claim. If that is the best, the other holders hear it."""
        if claim := self.recovery.best_claim_if_by(unit, request):
            for other in sorted(self.recovery.requests[request].holders.keys() - {unit}):
                if other == self._context.name:
                    self._held_calls.yield_to(request, claim)
                else:
                    self._send_claim(other, Covered(request, *claim))

    def look_for_rival(self) -> None:
        """With no broker, nobody hears the claims of two units that are not neighbours.

        So a unit with an order repeats its search, in which the farther one meets the nearer.
        """
        if (order := self._orders.order) and not self._uplink.is_joined:
            self._held_calls.review_in(order.id, _RIVAL_SEARCH_S)

    def place(self, incoming: IncomingCall) -> None:
        """Pass a request to the neighbour nearest to it, or host it if none is nearer."""
        call, overlay = incoming.call, self._overlay
        if overlay.site.vertex is None or call.id in self._orders.reached:
            return
        sites = {overlay.site.unit: overlay.site}
        if call.id not in self._held_calls.by_id:
            sites |= {u: site for u, site in overlay.in_reach().items() if u not in incoming.trail}
        units = sorted(sites)
        vertices = [sites[unit].vertex or 0 for unit in units]
        nearest = sites[units[self._context.open_router.nearest_source(call.vertex, vertices)]]
        if nearest is overlay.site:
            self._held_calls.add(call)
        else:
            onward = IncomingCall(call, (*incoming.trail, overlay.site.unit))
            self._context.channel.send(nearest.unit, nearest.address, onward)

    def _keep(self, unit: str, custody: Custody) -> None:
        self.recovery.hear(unit, custody.calls, custody.claims(unit), self._context.now.network_s)

    def _turn_s(self, _: str) -> float:
        """How long to wait before trying a request again. Brokers hear all claims, so go first."""
        return 3 * self._context.channel.retry_s * self._uplink.is_joined

    def _confirm_claim(self, known: KnownRequest) -> None:
        """Send the best claim to its own unit first, so that none stands down for a dead one."""
        if claim := self.recovery.claim_to_pass_on(known):
            if claim.unit == self._context.name:
                self.pass_on(claim.unit, known.call.id)
            else:
                self._send_claim(claim.unit, Covered(known.call.id, *claim))

    def _send_claim(self, unit: str, covered: Covered) -> None:
        if peer := self._overlay.peers.get(unit):
            self._relayer.send(unit, peer.site.vertex or 0, (), covered)

    def _yield_if_unheard(self, request: str) -> None:
        """Stand down, unless the patient is within a minute.

        No broker hears this unit, so nobody could tell the other unit to stand down instead.
        """
        if self._held_calls.has_unit(request) and not self._uplink.is_joined:
            arrival_s = self._orders.expected_arrival_s() or 0.0
            if arrival_s > self._context.now.scenario_s + _NEARLY_THERE_S:
                self._held_calls.remove(request)
