"""`shadow`."""

from __future__ import annotations

import json
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from ...core.errors import InputError
from ...core.wording import counted
from ...runtime.addresses import HTTP_PORT
from ...scenario.tables.options import TableOptions
from . import process_flags as shared
from . import table_flags
from .flags import FiguresAsJson, option
from .terminal import ScenarioArgument, console, print_notes, progress, read_city

if TYPE_CHECKING:
    from ...shadow.feed import Receipt
    from ...shadow.intake import FeedIntake
    from ...shadow.tables import Reading
    from ...shadow.watch import Watch


@table_flags.with_log_flags
def shadow(
    out: Annotated[Path, option("DIR", "The folder for the report, and a live feed's store.")],
    scenario: ScenarioArgument = None,
    feed: Annotated[
        list[Path] | None,
        option("FILE", "A feed, with a JSON event a line, or a live shadow's folder. Repeatable."),
    ] = None,
    http: Annotated[
        str | None, option("HOST:PORT", "Take a live feed here, until SIGTERM or Ctrl-C.")
    ] = None,
    names: Annotated[
        Path | None, option("FILE", "Maps the service's unit names and status codes.")
    ] = None,
    log: Annotated[
        Path | None, option("LOG", "A CAD log, read as `calibrate` reads it.", "--log")
    ] = None,
    positions: Annotated[
        Path | None, option("TABLE", "A table of units, times and places.")
    ] = None,
    positions_column: Annotated[
        list[str] | None,
        option("ROLE=COLUMN", "As --column, for --positions: unit, time, date, lat, lon or point."),
    ] = None,
    token_file: shared.TokenFile = None,
    tls_cert: shared.TlsCert = None,
    tls_key: shared.TlsKey = None,
    udp: Annotated[
        str | None, option("HOST:PORT", "With --http, take NMEA and TAIP from routers here.")
    ] = None,
    udp_senders: Annotated[
        str | None, option("LIST", "The addresses and networks that may send to --udp.")
    ] = None,
    webhooks: Annotated[
        Path | None, option("FILE", "With --http, post advice to the addresses in this file.")
    ] = None,
    as_json: FiguresAsJson = False,
    *,
    options: TableOptions,
) -> None:
    """Listen to a real service, and report what the swarm would have done."""
    from ...console.webhooks import read_webhooks
    from ...runtime.http import choose_token
    from ...runtime.logs import start_logging
    from ...scenario.tables.local_time import find_zone
    from ...shadow.events_out import MESSAGE_TYPES, ShadowEvents
    from ...shadow.intake import FeedIntake
    from ...shadow.live import LiveShadow
    from ...shadow.names import Names
    from ...shadow.report import ShadowFolder
    from ...shadow.server import serve
    from ...shadow.sources.udp import NMEA_PORT, udp_config
    from ...shadow.store import ShadowStore
    from ...shadow.tables import read_cad_log, read_positions
    from ...shadow.watch import Watch

    files = [*(feed or []), *filter(None, [log, positions])]
    _check_inputs(files, out, is_live=http is not None)
    if positions and not (log or feed or http):
        raise InputError("--positions needs calls and statuses too, from --log or --feed.")
    if not log and options != TableOptions() and not positions:
        raise InputError(
            "Flags such as --where, --priority and --timezone say how to read --log. A feed's "
            "times are the scenario's unless they have an offset, and --names maps its codes."
        )
    http_at = shared.parse_address("--http", http, HTTP_PORT) if http is not None else None
    token = choose_token(http_at, token_file) if http_at else None
    certificate = shared.certificate_of(tls_cert, tls_key)
    if (udp or webhooks) and not http_at:
        raise InputError("--udp and --webhooks are for a live feed, so they go with --http.")
    if udp_senders and not udp:
        raise InputError("--udp-senders goes with --udp.")
    routers = (
        udp_config(shared.parse_address("--udp", udp, NMEA_PORT), udp_senders) if udp else None
    )
    receivers = read_webhooks(webhooks, MESSAGE_TYPES)
    city = read_city(scenario)
    mapping, folder = Names(city.fleet, names), ShadowFolder(out, city, files)
    zone, tables = find_zone(options.timezone or city.region.timetable.timezone), []
    with progress("Reading the tables"):
        if log:
            tables.append(read_cad_log(log, city.region, zone, options))
        if positions:
            own = TableOptions(
                columns=table_flags.parse_columns(positions_column or []),
                day_first=options.day_first,
                time_format=options.time_format,
                encoding=options.encoding,
                crs=options.crs,
            )
            tables.append(read_positions(positions, zone, own))
    with ExitStack() as stack:
        # A recording can be read again, so only a live feed's store is kept.
        place = out if http_at else Path(stack.enter_context(TemporaryDirectory(dir=out)))
        watch = Watch(city, stack.enter_context(closing(ShadowStore(place))))
        intake = FeedIntake(watch.facts, mapping)
        _load(intake, feed or [], tables)
        if http_at:
            start_logging("shadow", as_json=False, level="info")
            live = LiveShadow(city, watch, intake, folder)
            events = stack.enter_context(ShadowEvents(live, receivers).following())
            shared.run_process(serve(live, events, http_at, token, certificate, routers), None, 0)
        _finish(watch, intake)
        with progress("Writing the report"):
            answer, summary = folder.write(watch.facts)
    if as_json:
        print(json.dumps(summary, indent=1))
    else:
        console.print(" ".join(answer), soft_wrap=False)
        console.print(f"The report is {out / 'report.html'}.")


def _check_inputs(files: list[Path], out: Path, *, is_live: bool) -> None:
    from ...shadow.store import STORE_FILE

    if not (files or is_live):
        raise InputError(
            "Give a recorded feed with --feed, a CAD log with --log, or --http for a live feed."
        )
    for file in files:
        file.stat()
    if not is_live and (out / STORE_FILE).exists():
        raise InputError(
            f"{out} holds a live shadow, whose report would be lost. Give another --out, or add "
            "--http to add these events to it."
        )


def _load(intake: FeedIntake, feeds: list[Path], tables: list[Reading]) -> None:
    from ...shadow.feed import read_feed
    from ...shadow.tables import read_store

    for path in feeds:
        with progress(f"Reading {path.name}") as advance:
            events = read_store(path) if path.is_dir() else read_feed(path, advance)
            _check_taken(path, intake.take(events, is_stream=not path.is_dir()))
    for events, report in tables:
        print_notes([*report.shown(), *report.sentences(with_columns=False)])
        with progress(f"Storing {report.path.name}"):
            _check_taken(report.path, intake.take(events, is_stream=False))


def _check_taken(path: Path, receipt: Receipt) -> None:
    why = " ".join(receipt.problems[:1])
    if not receipt.accepted:
        raise InputError(f"{path} has no usable event. {why}".strip())
    if receipt.rejected:
        print_notes([f"{path.name}: left out {counted(receipt.rejected, 'event')}. {why}"])


def _finish(watch: Watch, intake: FeedIntake) -> None:
    with progress("Advising") as advance:
        start_s = None
        for time_s in watch.steps():
            start_s = start_s or time_s
            advance(time_s - start_s, intake.latest_s - start_s)


def register(app: typer.Typer) -> None:
    app.command()(shadow)
