"""Runs the real agents and a broker on the simulator's network, in vehicles that follow the feed.

To get advice, a call is put to the swarm, and withdrawn once a unit holds it. So advice that the
service does not follow never ties up a unit.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import count

from msgspec import structs

from ..core.calls import Call
from ..core.region import RoutingCache
from ..core.trip import Trip
from ..core.vehicle import SimulatedVehicle, State, VehicleStatus
from ..study.simulation.swarm import VirtualSwarm
from .facts import Facts, UnitFacts

_LEAD_S = 1.0  # the agents are told the facts this long before they are asked
_START_S = 30.0  # for new agents to find their neighbours and posts
_POSTS_SETTLE_S = 15.0
_LOOK_S = 0.25
_LONGEST_AUCTION_S = 8.0


class ShadowVehicle(SimulatedVehicle):
    """It plans the drive to a call as any vehicle does, but never sets off."""

    def __init__(self, routing: RoutingCache, unit: UnitFacts) -> None:
        super().__init__(routing, _as_told(unit.status, 0.0), unit.spec.type)
        self.fact = self.status
        self.since_s = unit.status.since_s  # of its latest real status

    def wait_at(self, vertex: int, time_s: float) -> None:
        self.status = self.fact

    def reroute(self, time_s: float) -> None:
        """It has no route."""

    def next_change_s(self) -> float | None:
        return None

    def _seen(self, time_s: float) -> Trip:
        return self.status.trip


class Advisers:
    def __init__(self, facts: Facts, time_s: float, before: Advisers | None) -> None:
        self.start_s = time_s - _START_S
        self.feed_s = time_s - _POSTS_SETTLE_S  # how far they have followed the feed
        self._facts = facts
        self._vehicles = {
            it.spec.id: ShadowVehicle(facts.routing, it) for it in facts.units(time_s)
        }
        self._swarm = VirtualSwarm(
            facts.region,
            [structs.replace(spec, shifts=(), roster=()) for spec in facts.fleet.values()],
            routing_for=lambda _: facts.routing,
            vehicles=self._vehicles,
            start_s=self.start_s,
        )
        self._numbers = count()
        # For each free unit: when it came free, and its drive if it had taken its advised posts.
        self._following: dict[str, tuple[float, Trip]] = {}
        if before and before.feed_s <= time_s:
            self._following = before._following
        self.settle(_START_S - _POSTS_SETTLE_S)

    @property
    def now_s(self) -> float:
        return self.start_s + self._swarm.network.now_s

    def posts(self) -> dict[str, int]:
        """The advised post of each free unit."""
        sites = (agent.overlay.site for agent in self._swarm.agents.values())
        return {site.unit: site.post for site in sites if site.post is not None}

    def if_followed(self, unit: UnitFacts) -> VehicleStatus:
        """A free unit as it would be, had it driven to its advised posts since it came free."""
        since_s, trip = self._following.get(unit.spec.id, (None, unit.status.trip))
        is_same = since_s == unit.status.since_s
        return structs.replace(unit.status, trip=trip) if is_same else unit.status

    def advance(self, time_s: float) -> None:
        """Moves on to a time of the feed. Auctions may have put the agents' clock ahead of it."""
        if time_s > self.feed_s:
            self.settle(settle_s := min(time_s - self.feed_s, _POSTS_SETTLE_S))
            self._follow_posts(self.feed_s + settle_s)
            self.settle(max(time_s - _LEAD_S - self.now_s, 0.0))
            self.feed_s = time_s

    def settle(self, duration_s: float = _POSTS_SETTLE_S / 5) -> None:
        self._swarm.run_for(duration_s)

    def tell(self, units: Iterable[UnitFacts], time_s: float) -> None:
        """Gives the agents the units' states at a time, which is in their past for a late event."""
        network = self._swarm.network
        for unit in units:
            vehicle = self._vehicles[unit.spec.id]
            vehicle.since_s = unit.status.since_s
            fact = _as_told(unit.status, self.now_s + _LEAD_S - time_s)
            if fact != vehicle.fact:
                vehicle.fact = vehicle.status = fact
                network.give(network.nodes[unit.spec.id])

    def ask(self, calls: Sequence[Call], *, is_any_free: bool) -> str | None:
        """The unit that wins the last of the calls, which compete for units as they would.

        Each call's `received_s` counts from the present, and so is not above zero.
        """
        swarm, calls = self._swarm, [self._as_new(call) for call in calls]
        swarm.run_for(_LEAD_S)
        for call in calls:
            swarm.intake.submit(call)
        swarm.poke_broker()
        end_s, holders = self.now_s + _LONGEST_AUCTION_S, None
        while self.now_s < end_s:
            swarm.run_for(_LOOK_S)
            orders = ((unit, agent.order) for unit, agent in swarm.agents.items())
            before, holders = holders, [u for u, it in orders if it and it.id == calls[-1].id]
            is_final = holders == before or len(calls) == 1
            if is_final and (len(holders) == 1 or not (holders or is_any_free or before is None)):
                break
        for call in calls:
            swarm.intake.cancel(call.id, self.now_s)
        swarm.poke_broker()
        swarm.run_for(_LOOK_S / 2)
        return holders[0] if holders else None

    def _as_new(self, call: Call) -> Call:
        """A request that is over stays over, so each question has an id of its own."""
        name, care = f"q{next(self._numbers)}", structs.replace(call.care, handling_s=0.0)
        return structs.replace(call, id=name, received_s=self.now_s + call.received_s, care=care)

    def _follow_posts(self, now_s: float) -> None:
        facts = self._facts
        for name, post in self.posts().items():
            vehicle = self._vehicles[name]
            since_s, trip = self._following.get(name, (None, vehicle.fact.trip))
            if since_s != vehicle.since_s:
                trip = Trip.parked(vehicle.fact.trip.destination, now_s)
            if trip.destination != post:
                speed = facts.region.rules.driving_of(facts.fleet[name].type).relocation_speed
                trip = trip.divert(facts.conditions.router_at(now_s), post, now_s)
                trip = trip.retimed(now_s, now_s + trip.ahead(now_s)[1], 1 / speed)
            self._following[name] = vehicle.since_s, trip


def _as_told(status: VehicleStatus, shift_s: float) -> VehicleStatus:
    """The status on the agents' clock, which is `shift_s` ahead. An unchanged one stays equal."""
    state, trip = status.state, status.trip
    if state in (State.IDLE, State.OFF_DUTY):
        moving = Trip.parked(trip.destination, trip.end_s + shift_s)
        return VehicleStatus(state, 0.0, moving if trip.end_s else trip)
    if state is State.RESPONDING:  # as if held at a scene, so that no auction diverts it
        return VehicleStatus(State.ON_SCENE, 0.0, trip)
    return structs.replace(status, since_s=status.since_s + round(shift_s, -1))
