"""`bench scaling`."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ....core.errors import InputError
from ....runtime.files import replacing
from ..terminal import console, messages, parse_numbers, print_table, progress

if TYPE_CHECKING:
    from ....scenario.city import City
    from ....study.bench.scaling import Row

_MOST_UNITS = 3200
_SWARM_LINES = {
    "vertices": "Vertices",
    "agent_cpu_ms_per_call": "Agents' CPU per call (ms)",
    "messages_per_call": "Messages per call",
    "bytes_per_call": "Bytes per call",
    "mean_agent_cpu_ms_per_hour": "CPU of the mean agent (ms/h)",
    "busiest_agent_cpu_ms_per_hour": "CPU of the busiest agent (ms/h)",
    "mean_agent_messages_per_hour": "Messages of the mean agent (/h)",
    "busiest_agent_messages_per_hour": "Messages of the busiest agent (/h)",
    "mean_agent_bytes_per_hour": "Bytes of the mean agent (/h)",
    "busiest_agent_bytes_per_hour": "Bytes of the busiest agent (/h)",
    "mean_neighbours": "Neighbours",
    "mean_state_bytes": "Durable state (bytes)",
    "mean_rounds_to_settle": "Rounds for a post to settle",
    "mean_hops_to_order": "Hops until a call has its unit",
}
_CONTROLLER_LINES = {
    "cpu_ms_per_call": "Controller's CPU per call (ms)",
    "cpu_ms_per_hour": "Controller's CPU (ms/h)",
    "messages_per_call": "Controller's messages per call",
}


def scaling(
    out: Annotated[Path, typer.Option(help="The folder for scaling.json, the rest, and plots.")],
    units: Annotated[
        str, typer.Option(metavar="N,N,...", help="Fleets, each in a city of its own size.")
    ] = "10,100,1600",
    map_units: Annotated[
        str, typer.Option(metavar="N,N,...", help="Fleets on one real map. Empty for none.")
    ] = "10,30,90",
    source: Annotated[
        Path | None, typer.Option("--map", help="That map. Without it, the sample city's.")
    ] = None,
    calls: Annotated[
        int, typer.Option(min=1, max=10_000, help="Calls to measure at each size.")
    ] = 120,
    seed: Annotated[int, typer.Option(min=0, help="For the streets and the calls.")] = 0,
) -> None:
    """Measure how each agent's work grows with the city, beside a central controller's.

    1,600 units take about half an hour and 14 GB of memory.
    """
    from ....maps import SAMPLE_STREETS
    from ....maps.load import load_map
    from ....study.bench.hardware import describe_hardware
    from ....study.bench.scaling_plot import plot_scaling
    from ....study.bench.street_grid import grid_city
    from ....study.cities import city_on_map

    sizes, map_sizes = _sizes("--units", units), _sizes("--map-units", map_units)
    if not sizes:
        raise InputError("--units needs at least one number.")
    compiled = load_map(source or SAMPLE_STREETS) if map_sizes else None
    hardware = describe_hardware()
    _write(out / "hardware.json", {"hardware": hardware})

    def report(name: str, title: str, cities: Mapping[int, Callable[[], City]], calls: int) -> None:
        swarm, controller = _sweep(cities, calls, seed, out / name)
        plot_scaling(out / f"{name}.png", swarm, controller, f"{title}. {hardware}")
        _print(title, swarm, controller)

    grids = {size: partial(grid_city, size, seed) for size in sizes}
    report("scaling", "The city grows with the fleet", grids, calls)
    if compiled:
        name = source.name if source else "the sample city"
        fixed = {size: partial(city_on_map, compiled, name, size) for size in map_sizes}
        report("fixed-map", f"The fleet grows on {name}", fixed, max(calls // 4, 1))
    console.print(f"On {hardware}. The results are in {out}.")


def _sizes(flag: str, text: str) -> list[int]:
    sizes = list(dict.fromkeys(parse_numbers(flag, [text], int)))
    if not all(1 <= size <= _MOST_UNITS for size in sizes):
        raise InputError(f"{flag} takes fleets of 1 to {_MOST_UNITS:,} units, not {text!r}.")
    return sizes


def _sweep(
    cities: Mapping[int, Callable[[], City]], calls: int, seed: int, stem: Path
) -> tuple[list[Row], list[Row]]:
    """Each row is written as it is measured, so that Ctrl-C loses only the one under way."""
    from ....study.bench.scaling import measure_controller, measure_swarm, plan_trial

    swarm, controller = [], []
    for size, city_for in cities.items():
        messages.print(f"Measuring {size:,} units.")
        trial = plan_trial(city_for(), calls, seed)
        with progress("Agents") as advance:
            swarm.append(measure_swarm(trial, lambda share: advance(share, 1)))
        _write(Path(f"{stem}.json"), swarm)
        with progress("Controller") as advance:
            controller.append(measure_controller(trial, lambda share: advance(share, 1)))
        _write(Path(f"{stem}-controller.json"), controller)
    return swarm, controller


def _write(path: Path, content: object) -> None:
    with replacing(path) as draft:
        draft.write_text(json.dumps(content, indent=2) + "\n")


def _print(title: str, swarm: Sequence[Row], controller: Sequence[Row]) -> None:
    console.print(title)
    lines = [
        [label, *(f"{row[key]:,.{int(row[key] < 100)}f}" for row in rows)]
        for rows, labels in [(swarm, _SWARM_LINES), (controller, _CONTROLLER_LINES)]
        for key, label in labels.items()
    ]
    print_table(["Units", *(f"{row['units']:,}" for row in swarm)], lines)


def register_scaling(bench_app: typer.Typer) -> None:
    bench_app.command()(scaling)
