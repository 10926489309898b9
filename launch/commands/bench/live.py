"""`bench live`."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ....core.errors import InputError
from ....runtime.files import write_json
from ..terminal import ScenarioArgument, console, messages, print_table

if TYPE_CHECKING:
    from ....core.calls import Call
    from ....scenario.city import City
    from ...local.supervisor import LocalSwarm


def live(
    out: Annotated[Path, typer.Option(help="The folder for live.json and the processes' logs.")],
    scenario: ScenarioArgument = None,
    source: Annotated[
        Path | None, typer.Option("--map", help="A map file, in place of a scenario.")
    ] = None,
    units: Annotated[int, typer.Option(min=2, max=100, help="Agent processes.")] = 30,
    calls: Annotated[int, typer.Option(min=1, max=10_000, help="Calls to time, twice over.")] = 100,
    idle_s: Annotated[float, typer.Option(min=0.1, help="How long to watch idle CPU.")] = 20,
    data_s: Annotated[
        float, typer.Option(min=0, help="How long to count idle data; best in whole minutes.")
    ] = 120,
    failures: Annotated[int, typer.Option(min=0, help="Failures of each kind to time.")] = 3,
    burst_calls: Annotated[int, typer.Option(min=0, max=500, help="Calls at one address.")] = 30,
    burst_units: Annotated[int, typer.Option(min=1, max=100, help="Units for those.")] = 20,
    soak_days: Annotated[
        float, typer.Option(min=0, max=365, help="Also follow memory over this many days of calls.")
    ] = 0,
    soak_speed: Annotated[float, typer.Option(help="Times real time, for those days.")] = 3000,
    seed: Annotated[int, typer.Option(min=0, help="For the places of calls.")] = 0,
) -> None:
    """Measure real processes: time to an order, start-up, CPU, data, memory and failover."""
    from ....study.bench.hardware import describe_hardware
    from ....study.bench.live import Plan, bench_live
    from ....wire.clock import check_speed

    plan = Plan(
        units=units,
        calls=calls,
        idle_s=idle_s,
        data_s=data_s,
        failures=failures,
        burst_units=burst_units,
        burst_calls=burst_calls,
        soak_days=soak_days,
        soak_speed=check_speed(soak_speed),
        seed=seed,
    )
    city = _open(scenario, source, units)
    out.mkdir(parents=True, exist_ok=True)
    figures = asyncio.run(bench_live(city, plan, partial(launch, out), messages.print))
    figures = {"city": city.region.config.name, "hardware": describe_hardware(), **figures}
    write_json(out / "live.json", figures)
    print_figures(figures)
    console.print(f"The results are in {out / 'live.json'}.")


@asynccontextmanager
async def launch(
    out: Path,
    city: City,
    calls: Sequence[Call],
    speed: float,
    *,
    cold: bool,
    in_service: bool = False,
) -> AsyncIterator[LocalSwarm]:
    from ....runtime.lifetime import Lifetime
    from ...local.supervisor import LocalSwarm

    lifetime = Lifetime()
    with TemporaryDirectory(prefix="ambuswarm-") as scratch:
        swarm = LocalSwarm(
            city,
            calls,
            speed=speed,
            scratch=Path(scratch),
            out=out,
            http_port=0,
            brokers=2 if in_service else 1,
            cold=cold,
            keys=in_service,
        )
        async with swarm.running(lifetime):
            while not swarm.progress.has_started:
                if lifetime.has_ended:
                    await lifetime.wait()  # raises the cause
                await asyncio.sleep(0.02)
            yield swarm


def _open(scenario: Path | None, source: Path | None, units: int) -> City:
    from ....maps.load import load_map
    from ....study.cities import city_on_map, open_city

    if source is None:
        return open_city(scenario)
    if scenario is not None:
        raise InputError("Give a scenario or --map, not both.")
    return city_on_map(load_map(source), source.name, units)


def print_figures(figures: dict[str, Any]) -> None:
    console.print(
        f"{figures['units']} units on {figures['vertices']:,} vertices "
        f"started in {figures['start_up_s']:.1f} s (settled in {figures['settled_s']:.1f} s), "
        f"or in {figures['cold_start_up_s']:.1f} s as separate commands."
    )
    spreads = {
        "One ZeroMQ round trip (ms)": figures["round_trip_ms"],
        "Intake to order (ms)": figures["intake_to_order_ms"],
        "HTTP request to event (ms)": figures["request_to_event_ms"],
        "Intake to order, repositioning (ms)": figures["hurried_intake_to_order_ms"],
    }
    for kind, spread in figures.get("new_unit_s", {}).items():
        spreads[f"New unit, {kind.replace('_', ' ')} (s)"] = spread
    print_table(
        ["", "Median", "99th percentile", "Most"],
        (
            [name, *(f"{spread[key]:.2f}" for key in ("median", "p99", "max"))]
            for name, spread in spreads.items()
        ),
    )
    loads = {"Idle CPU (% of a core)": figures["idle_cpu_percent"]}
    if data := figures.get("idle_data_mb_per_day"):
        loads["Idle data (MB a day)"] = data
    for key in ("memory_mb", "private_memory_mb", "peak_memory_mb"):
        if key in figures:
            loads[key.removesuffix("_mb").replace("_", " ").capitalize() + " (MB)"] = figures[key]
    for sample in figures.get("soak", [])[9::10]:
        loads[f"Memory on day {sample['day']:.3g} (MB)"] = sample
    print_table(
        ["", "Mean agent", "Largest agent", "Broker"],
        (
            [name, *(f"{load[key]:.2f}" for key in ("agent_mean", "agent_max", "broker"))]
            for name, load in loads.items()
        ),
    )
    if burst := figures.get("burst"):
        console.print(
            f"{burst['calls']} calls at one address, with {burst['units']} units, "
            f"settled in {burst['settle_s']:.2f} s."
        )
