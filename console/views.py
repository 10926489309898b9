"""What the broker knows, in the shapes of its API. The page, `status` and the metrics read it."""

from __future__ import annotations

from ..broker.archive import is_finished
from ..broker.shell import BrokerShell
from ..core.needs import call_id_of, is_stand_in
from ..core.rules import ANY_AMBULANCE, UnitType
from ..core.shifts import shift_at
from ..core.vehicle import State
from ..records.metrics import due_s, on_target_share
from ..records.run import CallRecord, OverrideRecord, UnitResponse
from ..runtime.release import RELEASE
from ..viewer.snapshot import LinkFault
from ..wire.messages import AuctionReport
from ..wire.reachability import LinkState
from ..wire.versions import VERSIONS
from .schemas import (
    AuctionView,
    CallState,
    CallView,
    NamedPlace,
    OrderState,
    OrderView,
    OverrideView,
    PeerView,
    Position,
    ServiceView,
    ShiftView,
    Status,
    UnitView,
)


def call_state(record: CallRecord) -> CallState:
    if record.cancelled_s is not None:
        return "cancelled"
    if record.arrived_s is not None:
        return "reached" if record.cleared_s is None else "cleared"
    return "waiting" if record.unit is None else "assigned"


def call_view(shell: BrokerShell, record: CallRecord) -> CallView:
    call, state = record.call, call_state(record)
    orders = [_order_view(shell, order) for order in record.responses]
    unit, dispatched_s = record.unit, record.dispatched_s if record.unit else None
    if record.cancelled_s is not None:
        for order in orders:
            if order.cleared_s is None or order.cleared_s >= record.cancelled_s:
                unit = order.unit
            dispatched_s = order.dispatched_s
    going = [one for one in orders if one.unit == unit and state == "assigned"][-1:]
    unmet = [request for request in record.requests if request.is_waiting]
    target_s = due_s(record, shell.region.rules.service)
    return CallView(
        id=call.id,
        state=state,
        lat=call.lat,
        lon=call.lon,
        priority=call.priority,
        unit=unit,
        hospital=record.hospital,
        received_s=call.received_s,
        dispatched_s=dispatched_s,
        arrived_s=record.arrived_s,
        cleared_s=record.cleared_s,
        cancelled_s=record.cancelled_s,
        reassignments=record.reassignments,
        needs=record.needs,
        unmet=[request.need for request in unmet],
        unassigned=[request.need for request in unmet if request.unit is None],
        accepted=_has_accepted(shell, going[0].unit) if going else None,
        expected_s=going[0].expected_s if going else None,
        due_s=target_s,
        overdue=state in ("waiting", "assigned") and shell.clock.now_s() > target_s,
        orders=orders,
        overrides=[_override_view(one.override) for one in record.requests if one.override],
        address=record.address,
        notes=record.notes,
    )


def _override_view(one: OverrideRecord) -> OverrideView:
    return OverrideView(one.kind, one.unit, one.call, one.need, one.time_s, one.state, one.reason)


def _order_view(shell: BrokerShell, order: UnitResponse) -> OrderView:
    state, point = _order_state(shell, order), shell.intake.state.units.get(order.unit)
    is_coming = state in ("unaccepted", "on_its_way")
    return OrderView(
        order.unit,
        order.need,
        is_stand_in(order.request),
        state,
        order.dispatched_s,
        point.arrival_s if point and is_coming else None,
        order.arrived_s,
        order.cleared_s,
    )


def _order_state(shell: BrokerShell, order: UnitResponse) -> OrderState:
    if order.arrived_s is not None:
        return "arrived" if order.cleared_s is None else "cleared"
    if order.cleared_s is not None:
        return "declined" if order.is_declined else "stood_down"
    if order.unit in shell.intake.state.lost:
        return "lost"
    return "unaccepted" if _has_accepted(shell, order.unit) is False else "on_its_way"


def _has_accepted(shell: BrokerShell, unit: str) -> bool | None:
    point = shell.intake.state.units.get(unit)
    return not point.awaits_answer if point and point.state is State.RESPONDING else None


def queue_of(shell: BrokerShell) -> list[CallView]:
    records = [record for record in shell.intake.state.calls.values() if not is_finished(record)]
    records.sort(key=lambda one: (not one.is_waiting, one.call.priority, one.call.received_s))
    return [call_view(shell, record) for record in records]


def roster_of(shell: BrokerShell) -> list[UnitView]:
    overrides = shell.intake.overrides()
    return [unit_view(shell, unit, overrides) for unit in unit_names(shell)]


def unit_type(shell: BrokerShell, unit: str) -> UnitType | None:
    """None for a unit that is in neither the fleet nor reach."""
    member, spec = shell.intake.members.get(unit), shell.specs.get(unit)
    name = member.site.unit_type if member else spec.type if spec else None
    return None if name is None else shell.region.rules.unit_type(name)


def free_units(shell: BrokerShell) -> int:
    intake = shell.intake
    kinds = (unit_type(shell, unit) for unit in intake.members if intake.membership.is_idle(unit))
    return sum(kind is not None and kind.transports for kind in kinds)


def unit_names(shell: BrokerShell) -> list[str]:
    """The fleet, and then any others that have joined."""
    names = (*shell.specs, *shell.intake.state.units, *shell.intake.members)
    return list(dict.fromkeys(names))


def link_faults(shell: BrokerShell, unit: str) -> list[LinkFault]:
    """What the unit has said of its peers, and what the broker sees of its own link to it."""
    intake = shell.intake
    member, own_link = intake.members.get(unit), intake.link_state(unit)
    health = member.health if member else None
    one_way = (health.one_way if health else ()) + (shell.name,) * (own_link is LinkState.ONE_WAY)
    relayed = (health.relayed if health else ()) + (shell.name,) * (own_link is LinkState.RELAYED)
    faults = [LinkFault("no_peers")] if member and member.is_isolated else []
    if one_way:
        faults.append(LinkFault("one_way", tuple(sorted(one_way))))
    if relayed:
        faults.append(LinkFault("relayed", tuple(sorted(relayed))))
    return faults


def unit_view(
    shell: BrokerShell, unit: str, overrides: list[OverrideRecord] | None = None
) -> UnitView:
    """`overrides` saves asking the intake for them again."""
    view = _reported_view(shell, unit)
    view.link_faults = link_faults(shell, unit)
    overrides = shell.intake.overrides() if overrides is None else overrides
    view.overrides = [_override_view(one) for one in overrides if one.unit == unit]
    if directed := shell.intake.state.directions.get(unit):
        post = directed.direction.post
        view.out_of_service = directed.direction.is_out_of_service
        view.post = Position(*post) if post else None
    if kind := unit_type(shell, unit):
        view.type = kind.name
    if spec := shell.specs.get(unit):
        view.station = spec.station.name
        if spec.has_shifts:
            window = shift_at(spec, shell.region.timetable, shell.clock.now_s())
            view.on_shift, view.shift = window is not None, window and ShiftView(*window)
    if health := shell.unit_health.get(unit):
        view.alarms, view.version = list(health.alarms), health.release
        view.protocol = shell.version_with(unit)
    return view


def _reported_view(shell: BrokerShell, unit: str) -> UnitView:
    point, member = shell.intake.state.units.get(unit), shell.intake.members.get(unit)
    held = member.custody.calls if member and member.custody else ()
    holds = list(dict.fromkeys(call_id_of(request.id) for request in held))
    if point is None:
        return UnitView(unit, member is not None, None, None, None, None, None, None, None, holds)
    return UnitView(
        id=unit,
        connected=member is not None,
        state=point.state,
        lat=point.lat,
        lon=point.lon,
        destination=Position(*shell.region.graph.position(point.destination)),
        call=point.call and call_id_of(point.call),
        hospital=point.hospital,
        reported_s=point.time_s,
        holds=holds,
        since_s=shell.journal.state_since_s(point),
        accepted=_has_accepted(shell, unit),
        on_break=point.is_on_break,
    )


def auction_view(story: AuctionReport) -> AuctionView:
    unit = story.moves[0].unit if story.moves else story.previous
    return AuctionView(
        call_id_of(story.call), story.host, story.time_s, story.outcome, unit, len(story.considered)
    )


def status_of(shell: BrokerShell) -> Status:
    state, time_s = shell.intake.state, shell.clock.now_s()
    service = shell.region.rules.service
    waiting = sum(record.unit is None for record in state.unreached.values())
    return Status(
        name=shell.region.briefing.name,
        version=RELEASE,
        time_s=time_s,
        local_time=shell.region.timetable.local_time(time_s).isoformat(timespec="seconds"),
        speed=shell.clock.speed,
        units=len(unit_names(shell)),
        units_connected=len(shell.intake.members),
        calls=state.received,
        calls_waiting=waiting,
        calls_assigned=len(state.unreached) - waiting,
        calls_served=state.served,
        calls_to_come=shell.calls_to_come,
        broker=shell.name,
        peers=[
            PeerView(
                name,
                peer.is_in_reach,
                peer.is_in_reach and peer.is_ahead,
                shell.peer_urls.get(name),
            )
            for name, peer in shell.intake.replicator.peers.items()
        ],
        can_kill=shell.processes is not None,
        killed=sorted(shell.processes.killed) if shell.processes else [],
        protocols=list(VERSIONS),
        alarms=sorted(shell.counters.alarms),
        units_free=free_units(shell),
        calls_overdue=sum(time_s > due_s(one, service) for one in state.unreached.values()),
        on_target_share=on_target_share(state.calls.values(), service, time_s),
    )


def known_needs(shell: BrokerShell) -> list[str]:
    """Those that some unit meets. A call with any other would wait for ever."""
    rules = shell.region.rules
    names = {kind.name for unit in unit_names(shell) if (kind := unit_type(shell, unit))}
    kinds = [rules.unit_type(name) for name in names] or rules.unit_types
    needs = dict.fromkeys([ANY_AMBULANCE, *(kind.name for kind in rules.unit_types)])
    return [need for need in needs if any(rules.meets(kind, need) for kind in kinds)]


def service_view(shell: BrokerShell) -> ServiceView:
    rules, briefing = shell.region.rules, shell.region.briefing
    hospitals, stations = (
        [NamedPlace(place.name, place.lat, place.lon) for place in places]
        for places in (briefing.hospitals, briefing.stations)
    )
    usual = [list(needs or [ANY_AMBULANCE]) for needs in rules.dispatch.needs]
    return ServiceView(known_needs(shell), usual, list(rules.service.target_s), hospitals, stations)
