"""What the broker knows, in the shapes of its API."""

from __future__ import annotations

from ...records.run import CallRecord
from ...runtime.release import release
from ...viewer.snapshot import LinkFault
from ...wire.messages import AuctionReport
from ...wire.reachability import LinkState
from ...wire.versions import VERSIONS
from ..shell import BrokerShell
from .schemas import AuctionView, CallState, CallView, PeerView, Position, Status, UnitView


def call_state(record: CallRecord) -> CallState:
    if record.cancelled_s is not None:
        return "cancelled"
    if record.arrived_s is not None:
        return "reached" if record.cleared_s is None else "cleared"
    return "waiting" if record.unit is None else "assigned"


def call_view(record: CallRecord) -> CallView:
    call = record.call
    return CallView(
        id=call.id,
        state=call_state(record),
        lat=call.lat,
        lon=call.lon,
        priority=call.priority,
        unit=record.unit,
        hospital=record.hospital,
        received_s=call.received_s,
        dispatched_s=record.dispatched_s if record.unit else None,
        arrived_s=record.arrived_s,
        cleared_s=record.cleared_s,
        cancelled_s=record.cancelled_s,
        reassignments=record.reassignments,
    )


def unit_names(shell: BrokerShell) -> list[str]:
    """The fleet, and then any others that have joined."""
    names = (*(spec.id for spec in shell.fleet), *shell.intake.state.units, *shell.intake.members)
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


def unit_view(shell: BrokerShell, unit: str) -> UnitView:
    view = _reported_view(shell, unit)
    view.link_faults = link_faults(shell, unit)
    if health := shell.unit_health.get(unit):
        view.alarms, view.version = list(health.alarms), health.release
        view.protocol = shell.version_with(unit)
    return view


def _reported_view(shell: BrokerShell, unit: str) -> UnitView:
    point, member = shell.intake.state.units.get(unit), shell.intake.members.get(unit)
    holds = [call.id for call in member.custody.calls] if member and member.custody else []
    if point is None:
        return UnitView(unit, member is not None, None, None, None, None, None, None, None, holds)
    return UnitView(
        id=unit,
        connected=member is not None,
        state=point.state,
        lat=point.lat,
        lon=point.lon,
        destination=Position(*shell.region.graph.position(point.destination)),
        call=point.call,
        hospital=point.hospital,
        reported_s=point.time_s,
        holds=holds,
    )


def auction_view(story: AuctionReport) -> AuctionView:
    unit = story.moves[0].unit if story.moves else story.previous
    return AuctionView(
        story.call, story.host, story.time_s, story.outcome, unit, len(story.considered)
    )


def status_of(shell: BrokerShell) -> Status:
    state, time_s = shell.intake.state, shell.clock.now_s()
    waiting = sum(record.unit is None for record in state.unreached.values())
    return Status(
        name=shell.region.briefing.name,
        version=release(),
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
            PeerView(name, peer.is_in_reach, peer.is_in_reach and peer.is_ahead)
            for name, peer in shell.intake.replicator.peers.items()
        ],
        can_kill=shell.processes is not None,
        killed=sorted(shell.processes.killed) if shell.processes else [],
        protocols=list(VERSIONS),
        alarms=sorted(shell.counters.alarms),
    )
