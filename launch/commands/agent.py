"""`agent`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...core.errors import InputError
from ...core.wording import listed
from ...runtime.addresses import BROKER_PORT, CREW_PORT, GPSD_PORT, LOOPBACK
from . import process_flags as shared
from .process_flags import flag, parse_address

if TYPE_CHECKING:
    from ...agents.shell.process import AgentShell, VehicleAdapter
    from ...core.region import Region, UnitSpec
    from ...maps.names import MapNames
    from ...runtime.tls import ServerCertificate
    from ...scenario.kit import Kit


def agent(
    source: shared.Source = None,
    unit: Annotated[
        str | None, flag("unit", "Which unit this is. A unit's kit knows.", "NAME")
    ] = None,
    station: Annotated[
        str | None, flag("station", "The station of a unit that is not in the fleet file.", "NAME")
    ] = None,
    broker: Annotated[
        str,
        flag(
            "broker",
            "Where the broker is. For several: those of broker, broker-2 and so on, with commas.",
            "HOST:PORT",
        ),
    ] = f"{LOOPBACK}:{BROKER_PORT}",
    bind: shared.Bind = f"{LOOPBACK}:0",
    advertise: shared.Advertise = None,
    state: shared.State = None,
    keys: shared.Keys = None,
    insecure: shared.Insecure = False,
    gpsd: Annotated[
        str | None, flag("gpsd", "Be a real vehicle, placed by this gpsd.", "HOST:PORT")
    ] = None,
    crew: Annotated[
        str | None, flag("crew", "Be a real vehicle, and serve its crew here.", "HOST:PORT")
    ] = None,
    crew_token_file: Annotated[
        Path | None, flag("crew-token-file", "The token of the crew's endpoint.", "FILE")
    ] = None,
    tls_cert: shared.TlsCert = None,
    tls_key: shared.TlsKey = None,
    answer_within_s: Annotated[
        int,
        flag("answer-within-s", "Give up an order that the crew ignores. 0: never.", "N", min=0),
    ] = 120,
    unchecked_fixes: Annotated[
        bool,
        flag("unchecked-fixes", "Believe old, simulated and impossible fixes, to replay a track."),
    ] = False,
    positioning: shared.Positioning = None,
    health: shared.HealthFlag = None,
    watchdog_s: shared.WatchdogFlag = 0,
    log_format: shared.LogFormatFlag = shared.LogFormat.PLAIN,
    log_level: shared.LogLevelFlag = shared.LogLevel.INFO,
    supervised: shared.Supervised = False,
) -> None:
    """Run one ambulance, until SIGTERM or Ctrl-C."""
    shared.use_one_thread()
    from ...agents.shell.process import AgentShell
    from ...runtime.logs import start_logging
    from ...runtime.plugins import load_unit_rule

    rule = load_unit_rule(positioning) if positioning else None
    listen_at = parse_address("--bind", bind, 0)
    brokers = shared.parse_brokers("--broker", broker)
    broker_at = next((at for at in brokers.values() if not at.is_loopback), None)
    if listen_at.is_loopback and broker_at and advertise is None:
        raise InputError(
            f"The broker at {broker_at} cannot reach a unit that listens on {listen_at.host}. "
            "Give --bind with an address of this machine."
        )
    kit = _open(source)
    region = kit.region
    spec = _choose_unit(region, kit.units, unit, station)
    if spec.id in brokers:
        raise InputError(f"{spec.id} is the name of a broker. Give the unit another.")
    state = shared.state_folder(state, spec.id)
    start_logging(spec.id, as_json=log_format is shared.LogFormat.JSON, level=log_level)
    certificate = shared.certificate_of(tls_cert, tls_key)
    adapter = _real_adapter(
        gpsd, crew, crew_token_file, certificate, answer_within_s, kit, not unchecked_fixes
    )
    listen_config = shared.listen_config_of(
        spec.id, listen_at, advertise, keys=keys, state=state, insecure=insecure
    )
    shell = AgentShell(
        region, spec, listen_config, brokers=brokers, state=state, adapter=adapter, rule=rule
    )
    shared.run_process(_run(shell, supervised), health, watchdog_s)


async def _run(shell: AgentShell, supervised: bool) -> None:
    from ...runtime.lifetime import Lifetime
    from ...runtime.supervision import SupervisorPipe

    lifetime = Lifetime()
    lifetime.stop_on_signals()

    async def end_with_supervisor() -> None:
        async for _ in (await SupervisorPipe.to_supervisor()).messages():
            pass
        lifetime.stop(abruptly=True)

    if supervised:
        lifetime.start(end_with_supervisor())
    await shell.run(lifetime)


def _open(source: Path | None) -> Kit:
    from ...scenario.kit import is_kit, kit_of, open_kit

    if source and is_kit(source):
        return open_kit(source)
    from ...study.cities import open_city

    return kit_of(open_city(source))


def _real_adapter(
    gpsd: str | None,
    crew: str | None,
    token_file: Path | None,
    certificate: ServerCertificate | None,
    answer_within_s: int,
    kit: Kit,
    checks_fixes: bool,
) -> VehicleAdapter | None:
    if gpsd is None and crew is None:
        if certificate:
            raise InputError("--tls-cert is for the crew's page, so it goes with --crew.")
        return None
    from ...agents.vehicle.adapter import RealVehicleAdapter
    from ...runtime.http import choose_token

    listen_at = parse_address("--crew", crew or LOOPBACK, CREW_PORT)
    if token_file is None and not listen_at.is_loopback:
        raise InputError(
            f"--crew {listen_at} would show patients' locations beyond this machine. "
            "Give --crew-token-file, or listen on 127.0.0.1."
        )
    return RealVehicleAdapter(
        gpsd=parse_address("--gpsd", gpsd, GPSD_PORT) if gpsd else None,
        listen_at=listen_at,
        token=choose_token(listen_at, token_file) if token_file else None,
        certificate=certificate,
        answer_within_s=answer_within_s,
        map_credit=kit.credit,
        names=_street_names(kit),
        checks_fixes=checks_fixes,
    )


def _street_names(kit: Kit) -> MapNames | None:
    """The map's street names, or None. A vehicle can work without them, so damage only warns."""
    from ...maps.store import open_map
    from ...runtime.logs import log

    try:
        if kit.map_path:
            return open_map(kit.map_path).names
    except InputError as error:
        log.warning(f"The crew's page will show no street names. {error}")
    return None


def _choose_unit(
    region: Region, fleet: tuple[UnitSpec, ...], unit: str | None, station: str | None
) -> UnitSpec:
    from msgspec import structs

    from ...core.calls import MAX_NAME_LENGTH
    from ...core.region import UnitSpec
    from ...wire.messages import BROKER

    by_name = {spec.id: spec for spec in fleet}
    if unit is None and len(fleet) > 1:
        raise InputError(f"Say which unit this is with --unit: {listed(by_name, limit=12)}.")
    unit = fleet[0].id if unit is None else unit
    if station is None:
        if unit not in by_name:
            raise InputError(
                f"The fleet has no unit {unit!r}; it has {listed(by_name, limit=12)}. "
                "To add one, also give --station."
            )
        return by_name[unit]
    if unit == BROKER or not unit.isprintable() or not 0 < len(unit) <= MAX_NAME_LENGTH:
        raise InputError(f"{unit[:200]!r} cannot be the name of a unit.")
    stations = {place.name: place for place in region.config.stations}
    stations |= {spec.station.name: spec.station for spec in fleet}
    if station not in stations:
        raise InputError(
            f"There is no station {station!r}; there are {listed(stations, limit=12)}."
        )
    spec = by_name.get(unit) or UnitSpec(unit, stations[station])
    return structs.replace(spec, station=stations[station])


def register(app: typer.Typer) -> None:
    app.command()(agent)
