"""`swarm`."""

from __future__ import annotations

import asyncio
import signal
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from .flags import option
from .process_flags import LogLevel, Positioning
from .terminal import ScenarioArgument, console, messages, print_notes, progress

if TYPE_CHECKING:
    from ...runtime.lifetime import Lifetime
    from ..local.supervisor import LocalSwarm

_LOOK_EVERY_S = 0.1


def swarm(
    scenario: ScenarioArgument = None,
    out: Annotated[Path | None, option("DIR", "The folder for the run's files and logs.")] = None,
    speed: Annotated[
        float | None, option("X", "Run at X times real time. Default: the scenario's.")
    ] = None,
    calls: Annotated[
        int | None, option("N", "Take the first N calls; 0 implies --stay.", min=0)
    ] = None,
    seed: Annotated[int | None, option("S", "Draw generated calls afresh.", min=0)] = None,
    http_port: Annotated[
        int | None,
        option(
            "P",
            "The port of the map and the API; 0 is any. Default: 7780, if it is free.",
            min=0,
            max=65535,
        ),
    ] = None,
    brokers: Annotated[
        int, option("N", "Run N brokers. Their HTTP ports count up from P.", min=1)
    ] = 1,
    stay: Annotated[
        bool, typer.Option("--stay", help="Keep running after the last call, until Ctrl-C.")
    ] = False,
    positioning: Positioning = None,
    log_level: Annotated[
        LogLevel, typer.Option(help="The least that each process logs, in DIR/logs.")
    ] = LogLevel.INFO,
) -> None:
    """Run a broker and one process for each unit on this machine, with a live map."""
    from ...core.kernel.status import is_interpreted
    from ...core.unit_rule import check_rule_is_asked
    from ...core.wording import counted, printable
    from ...records.folder import claim_folder, write_run
    from ...records.metrics import summarise
    from ...study.cities import open_city
    from ...study.policies.registry import SWARM, pair
    from ...study.simulation.run import choose_calls
    from ...wire.clock import check_speed
    from ..local.supervisor import LocalSwarm
    from .summary import print_summary

    policy = pair(SWARM, positioning) if positioning else None
    city = open_city(scenario)
    check_rule_is_asked(policy.unit_rule if policy else None, city.region.rules)
    speed = check_speed(city.swarm_speed if speed is None else speed)
    chosen = () if calls == 0 else choose_calls(city, calls or city.swarm_calls, seed)
    if out:
        claim_folder(out)
    print_notes(city.notes)
    if calls and len(chosen) < calls:
        messages.print(f"The scenario has only {len(chosen):,} calls.")
    if chosen:
        messages.print(
            f"{len(chosen):,} calls come in over {_span(chosen[-1].received_s / speed)}, "
            f"at {speed:g} times real time. Ctrl-C stops early."
        )
    if speed > 1 and is_interpreted():
        messages.print("Interpreted agents fall behind a fast clock, so responses come out long.")
    with TemporaryDirectory(prefix="ambuswarm-") as scratch:
        local = LocalSwarm(
            city,
            chosen,
            speed=speed,
            scratch=Path(scratch),
            out=out or Path(scratch),
            http_port=http_port,
            brokers=brokers,
            log_level=log_level,
            positioning=positioning,
            on_note=lambda note: messages.print(printable(note)),
        )
        stay = stay or not chosen
        try:
            asyncio.run(_run(local, len(city.fleet), len(chosen), stay))
        finally:
            if local.url:
                for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
                    signal.signal(number, signal.SIG_IGN)  # a second Ctrl-C must lose nothing
                record = local.results()
                record.policy = policy.name if policy else record.policy
                summary = summarise(record, city.region, fleet=city.fleet)
                if out:
                    write_run(
                        out,
                        record,
                        city.region,
                        fleet=city.fleet,
                        map_path=city.map_path,
                        settings={"speed": speed, "seed": seed, "brokers": brokers},
                        summary=summary,
                    )
    print_summary(summary, city.region.config.name)
    if failures := record.counters.get("rule_failed"):
        messages.print(
            f"Your rule failed, and the built-in one took over, in {counted(failures, 'unit')}. "
            "The reason is in their logs, which --out keeps."
        )
    messages.print(f"The run is in {out}." if out else "Add --out DIR to keep a run's files.")
    if not stay and not local.progress.is_done:
        messages.print("It was stopped early; these are the results so far.")
        raise typer.Exit(130)


async def _run(local: LocalSwarm, units: int, calls: int, stay: bool) -> None:
    from ...runtime.lifetime import Lifetime

    lifetime = Lifetime()
    lifetime.stop_on_signals()
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, lifetime.stop)
    async with local.running(lifetime):
        with progress(f"Starting {units + len(local.urls)} processes") as advance:
            while not (local.progress.has_started or lifetime.has_ended):
                advance(len(local.progress.members), units)
                await asyncio.sleep(_LOOK_EVERY_S)
        if not lifetime.has_ended:
            brokers = f"{len(local.urls)} brokers" if local.urls[1:] else "the broker"
            urls = " or ".join(local.urls)
            console.print(f"{units} units and {brokers} are running. Watch them at {urls}")
            await _follow(local, lifetime, calls, stay)


async def _follow(local: LocalSwarm, lifetime: Lifetime, calls: int, stay: bool) -> None:
    told = 0
    with progress("Serving calls") as advance:
        while not lifetime.has_ended and (stay or not local.progress.is_done):
            now = local.progress
            total = max(calls, now.received)
            advance(now.received + now.served + now.finished, 3 * total or None)
            if not messages.is_terminal and now.served >= told + max(total / 10, 1):
                told = now.served
                messages.print(f"Reached {told:,} of {total:,} calls.")
            await asyncio.sleep(_LOOK_EVERY_S)


def _span(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:,.1f} hours"


def register(app: typer.Typer) -> None:
    app.command()(swarm)
