"""What `status --check` counts as a problem."""

from __future__ import annotations

from collections.abc import Iterator

from ...core.vehicle import State
from ...viewer.views import Board, UnitView

_LINK_FAULTS = {
    "no_peers": "has no peers",
    "one_way": "has only a one-way link with {}",
    "relayed": "reaches {} only through other units",
}


def describe_link_faults(units: list[UnitView]) -> Iterator[str]:
    for unit in units:
        for fault in unit.link_faults:
            yield f"{unit.id} {_LINK_FAULTS[fault.kind].format(', '.join(fault.peers))}."


def problems_on(board: Board) -> Iterator[str]:
    broker, units = board.status.broker, board.roster
    # A crew that has signed off may switch its computer off.
    on_duty = [unit for unit in units if unit.state is not State.OFF_DUTY]
    if absent := [unit.id for unit in on_duty if not unit.connected]:
        yield f"{broker} cannot reach {len(absent):,} of {len(units):,} units: {', '.join(absent)}."
    elif not on_duty:
        yield "No unit is on duty."
    yield from describe_link_faults(units)
    for peer in board.status.peers:
        if not peer.in_reach:
            yield f"{broker} cannot reach {peer.name}."
        elif peer.catching_up:
            yield f"{broker} is still catching up with {peer.name}."
    for name, alarms in [(broker, board.status.alarms), *((u.id, u.alarms) for u in units)]:
        yield from (f"{name} has the alarm {alarm}." for alarm in alarms)
