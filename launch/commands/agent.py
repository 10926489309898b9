"""`agent`."""

from __future__ import annotations

import asyncio
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...core.errors import InputError
from ...wire.addresses import BROKER_PORT, LOOPBACK
from . import process_flags as shared
from .process_flags import flag, parse_address

if TYPE_CHECKING:
    from ...agents.shell import AgentShell
    from ...core.region import Region, UnitSpec


def agent(
    source: shared.Source = None,
    unit: Annotated[
        str | None, flag("unit", "Which unit this is. A unit's kit knows.", "NAME")
    ] = None,
    station: Annotated[
        str | None, flag("station", "The station of a unit that is not in the fleet file.", "NAME")
    ] = None,
    broker: Annotated[
        str, flag("broker", "Where the broker is.", "HOST:PORT")
    ] = f"{LOOPBACK}:{BROKER_PORT}",
    bind: shared.Bind = f"{LOOPBACK}:0",
    advertise: shared.Advertise = None,
    state: shared.State = None,
    keys: shared.Keys = None,
    insecure: shared.Insecure = False,
    log_format: shared.LogFormatFlag = shared.LogFormat.PLAIN,
    log_level: shared.LogLevelFlag = shared.LogLevel.INFO,
    supervised: shared.Supervised = False,
) -> None:
    """Run one ambulance, until SIGTERM or Ctrl-C."""
    shared.use_one_thread()
    from ...agents.shell import AgentShell
    from ...wire.logs import start_logging

    listen_at = parse_address("--bind", bind, 0)
    broker_at = parse_address("--broker", broker, BROKER_PORT)
    if listen_at.is_loopback and not broker_at.is_loopback and advertise is None:
        raise InputError(
            f"The broker at {broker_at} cannot reach a unit that listens on {listen_at.host}. "
            "Give --bind with an address of this machine."
        )
    region, fleet = _open(source)
    spec = _choose_unit(region, fleet, unit, station)
    state = shared.state_folder(state, spec.id)
    start_logging(spec.id, as_json=log_format is shared.LogFormat.JSON, level=log_level)
    presence = shared.presence_of(
        spec.id, listen_at, advertise, keys=keys, state=state, insecure=insecure
    )
    shell = AgentShell(region, spec, presence, broker=broker_at, state=state)
    asyncio.run(_run(shell, supervised))


async def _run(shell: AgentShell, supervised: bool) -> None:
    from ...wire.life import Life
    from ...wire.lifeline import Lifeline

    life = Life()
    life.stop_on_signals()

    async def end_with_supervisor() -> None:
        async for _ in (await Lifeline.to_supervisor()).words():
            pass
        life.stop(abruptly=True)

    if supervised:
        life.start(end_with_supervisor())
    await shell.run(life)


def _open(source: Path | None) -> tuple[Region, tuple[UnitSpec, ...]]:
    from ...scenario.kit import is_kit, open_kit

    if source and is_kit(source):
        kit = open_kit(source)
        return kit.region, kit.units
    from ...study.cities import open_city

    city = open_city(source)
    return city.region, city.fleet


def _choose_unit(
    region: Region, fleet: tuple[UnitSpec, ...], unit: str | None, station: str | None
) -> UnitSpec:
    from ...core.calls import MAX_NAME_LENGTH
    from ...core.region import UnitSpec
    from ...wire.messages import BROKER

    by_name = {spec.id: spec for spec in fleet}
    if unit is None and len(fleet) > 1:
        raise InputError(f"Say which unit this is with --unit: {_some(list(by_name))}.")
    unit = fleet[0].id if unit is None else unit
    if station is None:
        if unit not in by_name:
            raise InputError(
                f"The fleet has no unit {unit!r}; it has {_some(list(by_name))}. "
                "To add one, also give --station."
            )
        return by_name[unit]
    if unit == BROKER or not unit.isprintable() or not 0 < len(unit) <= MAX_NAME_LENGTH:
        raise InputError(f"{unit[:200]!r} cannot be the name of a unit.")
    stations = {place.name: place for place in region.briefing.stations}
    stations |= {spec.station.name: spec.station for spec in fleet}
    if station not in stations:
        raise InputError(f"There is no station {station!r}; there are {_some(list(stations))}.")
    return UnitSpec(unit, stations[station], by_name[unit].shifts if unit in by_name else ())


def _some(names: list[str]) -> str:
    return ", ".join(names[:12]) + (f" and {len(names) - 12} more" if len(names) > 12 else "")


def register(app: typer.Typer) -> None:
    app.command()(agent)
