"""What the broker knows, in the shapes of its API. The page, `status` and the metrics read it."""

from __future__ import annotations

from functools import lru_cache, partial

from msgspec import structs

from ..broker.archive import is_finished
from ..broker.shell import BrokerShell
from ..core.errors import InputError
from ..core.needs import call_id_of
from ..core.rules import ANY_AMBULANCE, UnitType
from ..maps.names import MapNames
from ..maps.store import open_map
from ..records.metrics import on_target_share
from ..records.run import CallRecord, OverrideRecord
from ..viewer.board import FleetState, queue_order
from ..viewer.place_names import PlaceNames
from ..viewer.snapshot import known_needs
from ..viewer.views import CallView, LinkFault, PeerView, Position, Status, UnitView
from ..wire.messages import AuctionReport
from ..wire.reachability import LinkState
from ..wire.versions import VERSIONS
from .schemas import AuctionView, NamedPlace, ServiceView


@lru_cache(maxsize=2)
def names_of(shell: BrokerShell) -> PlaceNames:
    encoded = open_map(shell.map_path).encoded_names if shell.map_path else b""
    try:
        return PlaceNames(shell.region, MapNames(shell.region.graph, encoded))
    except InputError as error:  # calls can be taken without them
        shell.counters.raise_alarm("names_unreadable", str(error))
        return PlaceNames(shell.region)


def fleet_state(shell: BrokerShell) -> FleetState:
    state, type_of = shell.intake.state, partial(unit_type, shell)
    lost_since_s = {unit: outage.start_s for unit, outage in state.lost.items()}
    now_s, names = shell.clock.now_s(), names_of(shell)
    return FleetState(shell.region, names, now_s, state.units, lost_since_s, shell.specs, type_of)


def call_view(shell: BrokerShell, record: CallRecord) -> CallView:
    view = fleet_state(shell).call(record)
    view.needs_by_priority = [
        record.needs if level == view.priority else shell.intake.requests.needs_at(record, level)
        for level in (1, 2, 3)
    ]
    return view


def queue_of(shell: BrokerShell) -> list[CallView]:
    records = (record for record in shell.intake.state.calls.values() if not is_finished(record))
    return [call_view(shell, record) for record in sorted(records, key=queue_order)]


def roster_of(shell: BrokerShell) -> list[UnitView]:
    overrides = shell.intake.overrides()
    return [unit_view(shell, unit, overrides) for unit in unit_names(shell)]


def unit_type(shell: BrokerShell, unit: str) -> UnitType | None:
    """Returns None for a unit that is neither in the fleet nor connected."""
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
    intake, fleet = shell.intake, fleet_state(shell)
    member, point = intake.members.get(unit), intake.state.units.get(unit)
    view = fleet.unit(unit, is_connected=member is not None)
    held = member.custody.calls if member and member.custody else ()
    view.holds = list(dict.fromkeys(call_id_of(request.id) for request in held))
    view.since_s = shell.journal.state_since_s(point) if point else None
    view.link_faults = link_faults(shell, unit)
    overrides = intake.overrides() if overrides is None else overrides
    view.overrides = [fleet.override(one) for one in overrides if one.unit == unit]
    if directed := intake.state.directions.get(unit):
        post, hospital = directed.direction.post, directed.direction.hospital
        view.out_of_service = directed.direction.is_out_of_service
        view.post = Position(*post) if post else None
        view.chosen_hospital = hospital[1] if hospital and hospital[0] == view.call else None
    if health := shell.unit_health.get(unit):
        view.alarms, view.version = list(health.alarms), health.release
        view.protocol = shell.version_with(unit)
    return view


def auction_view(story: AuctionReport) -> AuctionView:
    unit = story.moves[0].unit if story.moves else story.previous
    return AuctionView(
        call_id_of(story.call), story.host, story.time_s, story.outcome, unit, len(story.considered)
    )


def status_of(shell: BrokerShell) -> Status:
    state, fleet = shell.intake.state, fleet_state(shell)
    totals = fleet.status(
        state.calls.values(),
        units=len(unit_names(shell)),
        connected=len(shell.intake.members),
        free=free_units(shell),
        received=state.received,
        served=state.served,
        to_come=shell.calls_to_come,
    )
    peers = [
        PeerView(name, it.is_in_reach, it.is_in_reach and it.is_ahead, shell.peer_urls.get(name))
        for name, it in shell.intake.replicator.peers.items()
    ]
    service = shell.region.rules.service
    return structs.replace(
        totals,
        on_target_share=on_target_share(state.calls.values(), service, fleet.time_s),
        speed=shell.clock.speed,
        broker=shell.name,
        peers=peers,
        can_kill=shell.processes is not None,
        killed=sorted(shell.processes.killed) if shell.processes else [],
        protocols=list(VERSIONS),
        alarms=sorted(shell.counters.alarms),
    )


def needs_served(shell: BrokerShell) -> list[str]:
    """The needs that some unit can meet. A call with any other would wait for ever."""
    rules = shell.region.rules
    names = {kind.name for unit in unit_names(shell) if (kind := unit_type(shell, unit))}
    kinds = [rules.unit_type(name) for name in names] or rules.unit_types
    return [need for need in known_needs(shell.region) if any(rules.meets(k, need) for k in kinds)]


def service_view(shell: BrokerShell) -> ServiceView:
    rules, config = shell.region.rules, shell.region.config
    hospitals, stations = (
        [NamedPlace(place.name, place.lat, place.lon) for place in places]
        for places in (config.hospitals, config.stations)
    )
    usual = [list(needs or [ANY_AMBULANCE]) for needs in rules.dispatch.needs]
    return ServiceView(
        needs_served(shell), usual, list(rules.service.target_s), hospitals, stations
    )
