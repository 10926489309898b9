"""`broker`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...core.errors import InputError
from ...runtime.addresses import BROKER_PORT, HTTP_PORT, LOOPBACK, Endpoint
from . import process_flags as shared
from .process_flags import flag, parse_address

if TYPE_CHECKING:
    from aiohttp.web import Application

    from ...broker.shell import BrokerShell
    from ...core.calls import Call
    from ...runtime.tls import ServerCertificate
    from ...scenario.kit import Kit


def broker(
    source: shared.Source = None,
    bind: shared.Bind = f"{LOOPBACK}:{BROKER_PORT}",
    advertise: shared.Advertise = None,
    http: Annotated[
        str, flag("http", "Where to serve the API and the map.", "HOST:PORT")
    ] = f"{LOOPBACK}:{HTTP_PORT}",
    name: Annotated[
        str, flag("name", "Which broker this is: broker, broker-2 and so on.", "NAME")
    ] = "broker",
    peer: Annotated[
        str | None,
        flag("peer", "Where the other brokers are, in order, with commas.", "[NAME=]HOST:PORT"),
    ] = None,
    peer_url: Annotated[
        str | None,
        flag(
            "peer-url", "Their pages, which a browser moves to if this broker dies.", "[NAME=]URL"
        ),
    ] = None,
    keep_days: Annotated[
        float | None,
        flag("keep-days", "Delete calls and tracks after N days. Default: keep all.", "N"),
    ] = None,
    token_file: shared.TokenFile = None,
    tls_cert: shared.TlsCert = None,
    tls_key: shared.TlsKey = None,
    tokens: Annotated[
        Path | None,
        flag("tokens", "People's tokens, from `tokens add`. Default: those in --state.", "FILE"),
    ] = None,
    state: shared.State = None,
    keys: shared.Keys = None,
    insecure: shared.Insecure = False,
    speed: Annotated[float, flag("speed", "Run at X times real time.", "X")] = 1.0,
    calls: Annotated[
        int | None,
        flag("calls", "Replay the scenario's first N calls, from its start.", "N", min=0),
    ] = None,
    wait_for: Annotated[
        int | None,
        flag("wait-for", "With --calls, start when N units have joined. Default: all.", "N", min=0),
    ] = None,
    run: Annotated[
        str | None,
        flag("run", "With --peer, and --calls or --speed: a new name, the same on all.", "NAME"),
    ] = None,
    out: Annotated[
        Path | None, flag("out", "On stopping, write the journal as a run's folder.", "DIR")
    ] = None,
    health: shared.HealthFlag = None,
    watchdog_s: shared.WatchdogFlag = 0,
    log_format: shared.LogFormatFlag = shared.LogFormat.PLAIN,
    log_level: shared.LogLevelFlag = shared.LogLevel.INFO,
    supervised: shared.Supervised = False,
    webhooks: shared.Webhooks = None,
) -> None:
    """Run a broker, which takes calls and keeps the journal, until SIGTERM or Ctrl-C."""
    shared.use_one_thread()
    from ...broker.journal import Journal
    from ...broker.shell import BrokerShell, Schedule
    from ...console.api import build_app
    from ...console.broker_events import MESSAGE_TYPES
    from ...console.webhooks import read_webhooks
    from ...runtime.http import choose_token
    from ...runtime.logs import start_logging
    from ...wire.clock import check_speed

    check_speed(speed)
    if wait_for is not None and calls is None:
        raise InputError("--wait-for goes with --calls. Real time waits for nobody.")
    peers = _peers(name, peer)
    peer_urls = _peer_urls(peer_url, list(peers))
    _check_run(run, is_real_time=speed == 1 and calls is None, has_peers=bool(peers))
    if keep_days is not None and not 1 <= keep_days <= 36_500:
        raise InputError(f"--keep-days must be from 1 to 36,500, not {keep_days:g}.")
    if keep_days and calls:
        raise InputError("--keep-days does not go with --calls: a deleted call would be replayed.")
    http_at = parse_address("--http", http, HTTP_PORT)
    token = choose_token(http_at, token_file)
    state = shared.state_folder(state, name)
    start_logging(name, as_json=log_format is shared.LogFormat.JSON, level=log_level)
    certificate = shared.certificate_of(tls_cert, tls_key)
    named_tokens = _named_tokens(tokens, state, has_token=token is not None)
    receivers = read_webhooks(webhooks, MESSAGE_TYPES)
    listen_at = parse_address("--bind", bind, BROKER_PORT)
    listen_config = shared.listen_config_of(
        name, listen_at, advertise, keys=keys, state=state, insecure=insecure
    )
    if out:
        from ...records.folder import claim_folder

        claim_folder(out)
    kit, replay = _open(source, calls, state)
    if taken := [spec.id for spec in kit.units if spec.id in (name, *peers)]:
        raise InputError(f"{taken[0]} is the name of a broker. Give that unit another.")
    # Upgrading a long journal takes a while, which a watchdog must not take for a hang.
    Journal(state, map_hash=kit.region.graph.content_hash, graph=kit.region.graph).close()
    schedule = Schedule(speed, replay, len(kit.units) if wait_for is None else wait_for, run)
    shell = BrokerShell(
        kit,
        listen_config,
        state=state,
        schedule=schedule,
        peers=peers,
        peer_urls=peer_urls,
        keep_days=keep_days,
    )
    make_app = partial(build_app, shell, token=token, named_tokens=named_tokens, webhooks=receivers)
    work = _run(shell, http_at, make_app, certificate, supervised)
    shared.run_process(work, health, watchdog_s)
    if out:
        _write_run(out, shell, state)


def _peers(name: str, text: str | None) -> dict[str, str]:
    shared.check_broker_name("--name", name)
    peers = shared.parse_brokers("--peer", text, but=name) if text else {}
    if name in peers:
        raise InputError(f"--peer names {name}, which is this broker. Give each its own --name.")
    return {peer: str(address) for peer, address in peers.items()}


def _peer_urls(text: str | None, peers: list[str]) -> dict[str, str]:
    """Parse --peer-url. URLs with no name go to the remaining peers, in order."""
    items = [item.strip().rpartition("=") for item in text.split(",")] if text else []
    unnamed = iter([peer for peer in peers if peer not in [name for name, _, _ in items]])
    urls: dict[str, str] = {}
    for given, _, url in items:
        if (name := given or next(unnamed, "")) not in peers or name in urls:
            raise InputError("--peer-url takes at most one URL for each broker in --peer.")
        scheme, _, address = url.rstrip("/").partition("://")
        if scheme not in ("http", "https") or "/" in address:
            raise InputError(f"--peer-url: {url[:80]!r} is not a URL such as http://host:7780.")
        endpoint = parse_address("--peer-url", address, 443 if scheme == "https" else 80)
        urls[name] = f"{scheme}://{endpoint}"
    return urls


def _named_tokens(given: Path | None, state: Path, *, has_token: bool) -> Path:
    from ...console.tokens import TOKENS_FILE, read_tokens

    path = given or state / TOKENS_FILE
    if (given or path.exists()) and read_tokens(path) and not has_token:
        raise InputError(
            f"{path} names tokens, but the broker has none of its own, so it would ask for none. "
            "Give --token-file."
        )
    return path


def _check_run(run: str | None, *, is_real_time: bool, has_peers: bool) -> None:
    from ...wire.clock import REAL_TIME

    if run is None and has_peers and not is_real_time:
        raise InputError(
            "With --calls or --speed, brokers must agree on which run this is. Give each the same "
            "--run NAME, with a name that the units have not had before."
        )
    if run is not None and is_real_time:
        raise InputError("--run goes with --calls or --speed. Real time is all one run.")
    if run is not None and (run == REAL_TIME or not run.isprintable() or not 0 < len(run) <= 128):
        raise InputError(f"{run[:80]!r} cannot be the name of a run.")


async def _run(
    shell: BrokerShell,
    http: Endpoint,
    make_app: Callable[[], Application],
    certificate: ServerCertificate | None,
    supervised: bool,
) -> None:
    from ...broker.supervisor_link import Supervisor
    from ...runtime.http import serving, url_of
    from ...runtime.lifetime import Lifetime
    from ...runtime.logs import log
    from ...runtime.supervision import SupervisorPipe

    lifetime = Lifetime()
    lifetime.stop_on_signals()
    brokers = [shell.name, *shell.peers]
    supervisor = Supervisor(await SupervisorPipe.to_supervisor(), brokers) if supervised else None
    shell.processes = supervisor
    with shell.running(lifetime):
        async with serving(make_app(), http, shell.counters, certificate) as address:
            url = url_of(address, certificate)
            log.info(f"The map and the API are at {url}", extra={"fields": {"url": url}})
            if supervisor:
                lifetime.start(supervisor.listen(lifetime))
                lifetime.start(supervisor.report(shell))
            await lifetime.wait()
    log.info("Stopped.")


def _open(source: Path | None, count: int | None, state: Path) -> tuple[Kit, Sequence[Call] | None]:
    from ...scenario.kit import is_kit, kit_of, open_kit

    if source and is_kit(source):
        kit = open_kit(source)
        if not kit.cares:
            raise InputError(f"{source} is the kit of a unit, not of the broker.")
        if count and count > len(kit.calls):
            raise InputError(
                f"The kit has {len(kit.calls):,} calls to replay. For more, start from a scenario."
            )
        return kit, None if count is None else kit.calls[:count]
    from ...runtime.logs import log
    from ...study.cities import open_city
    from ...study.simulation.run import choose_calls

    city = open_city(source)
    for note in city.notes:
        log.info(note)
    replay = choose_calls(city, count, None) if count else ()
    return kit_of(city), None if count is None else replay


def _write_run(out: Path, shell: BrokerShell, state: Path) -> None:
    from ...broker.journal import Journal
    from ...records.folder import write_run
    from ...scenario.kit import with_origin

    with closing(Journal(state, map_hash=shell.region.graph.content_hash)) as journal:
        record = journal.run_record([spec.id for spec in shell.fleet])
        region = with_origin(shell.region, shell.clock.origin_unix_s + journal.start_s())
    write_run(out, record, region, fleet=shell.fleet, map_path=shell.map_path)


def register(app: typer.Typer) -> None:
    app.command()(broker)
