"""`bench scaling`."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ....core.errors import InputError
from ....runtime.files import write_json
from ..flags import option
from ..terminal import console, messages, parse_numbers, print_table, progress

if TYPE_CHECKING:
    from ....study.bench.scaling import ScalingTrial
    from ....study.bench.scaling_report import ScalingSeries

_MOST_UNITS = 10_000
_MOST_CONTROLLED_UNITS = 3200  # its table of patients by units grows as the square


def scaling(
    out: Annotated[Path, typer.Option(help="The folder for report.html, and its data.")],
    units: Annotated[
        str, option("N,N,...", "Fleets, each in a city of its own size.")
    ] = "10,100,1600",
    busy_units: Annotated[
        str, option("N,N,...", "The same at 90% utilisation. Empty for none.")
    ] = "25,100",
    rare_units: Annotated[str, option("N,N,...", "The same with a tenth of a rare type.")] = "",
    map_units: Annotated[
        str, option("N,N,...", "Fleets on one real map. Empty for none.")
    ] = "10,30,90",
    source: Annotated[
        Path | None, typer.Option("--map", help="That map. Without it, the sample city's.")
    ] = None,
    calls: Annotated[
        int, typer.Option(min=1, max=10_000, help="The least calls to measure at each size.")
    ] = 120,
    minutes: Annotated[
        int, typer.Option(min=1, max=1440, help="The scenario time that each run measures.")
    ] = 30,
    seed: Annotated[int, typer.Option(min=0, help="For the streets and the calls.")] = 0,
) -> None:
    """Measure how each agent's work grows with the city, beside a central controller's.

    It takes several minutes, and far longer with thousands of units.
    """
    from ....maps import SAMPLE_STREETS
    from ....maps.load import load_map
    from ....study.bench.hardware import describe_hardware
    from ....study.bench.scaling import plan_trial
    from ....study.bench.scaling_report import ScalingSeries, scaling_report
    from ....study.bench.street_grid import BUSY_LOAD, RARE_SHARE, grid_city
    from ....study.cities import city_on_map
    from ....study.reporting.folder import REPORT, ReportFolder

    sizes, busy_sizes = _sizes("--units", units), _sizes("--busy-units", busy_units)
    map_sizes, rare_sizes = _sizes("--map-units", map_units), _sizes("--rare-units", rare_units)
    if not sizes:
        raise InputError("--units needs at least one number.")
    compiled = load_map(source or SAMPLE_STREETS) if map_sizes else None
    hardware, window_s, measured = describe_hardware(), 60.0 * minutes, []
    folder = ReportFolder(out, "scaling benchmark")
    write_json(out / "hardware.json", {"hardware": hardware})

    def report(
        name: str, title: str, trials: Iterable[ScalingTrial], *, has_controller: bool
    ) -> None:
        """All is written again after each size, so that Ctrl-C loses only the one under way."""
        series = ScalingSeries(title)
        measured.append(series)
        for trial in trials:
            _measure(trial, series, with_controller=has_controller)
            del trial  # before the next city is built
            write_json(out / f"{name}.json", series.swarm)
            if has_controller:
                write_json(out / f"{name}-controller.json", series.controller)
            series.save_plot(out / f"{name}.png")
            folder.write_text(REPORT, scaling_report(measured, hardware, minutes, seed).html())
        console.print(title)
        print_table(*series.table())

    grids = (plan_trial(grid_city(size, seed), calls, window_s, seed) for size in sizes)
    report("scaling", "The city grows with the fleet", grids, has_controller=True)
    if busy_sizes:
        cities = (grid_city(size, seed, BUSY_LOAD) for size in busy_sizes)
        grids = (plan_trial(city, calls, window_s, seed) for city in cities)
        report("busy", "The city grows, at about 90% utilisation", grids, has_controller=False)
    if rare_sizes:
        cities = (grid_city(size, seed, rare_share=RARE_SHARE) for size in rare_sizes)
        grids = (plan_trial(city, calls, window_s, seed) for city in cities)
        report("rare", "The city grows, with a rare type", grids, has_controller=False)
    if compiled:
        name = source.name if source else "the sample city"
        cities = (city_on_map(compiled, name, size) for size in map_sizes)
        fixed = (plan_trial(city, max(calls // 2, 1), window_s, seed) for city in cities)
        report("fixed-map", f"The fleet grows on {name}", fixed, has_controller=True)
    console.print(f"On {hardware}. The report is {out / 'report.html'}.")


def _sizes(flag: str, text: str) -> list[int]:
    sizes = sorted(set(parse_numbers(flag, [text], int)))
    if not all(1 <= size <= _MOST_UNITS for size in sizes):
        raise InputError(f"{flag} takes fleets of 1 to {_MOST_UNITS:,} units, not {text!r}.")
    return sizes


def _measure(trial: ScalingTrial, series: ScalingSeries, *, with_controller: bool) -> None:
    from ....study.bench.scaling import measure_controller, measure_swarm

    size = len(trial.city.fleet)
    messages.print(f"Measuring {size:,} units.")
    with progress("Agents") as advance:
        series.swarm.append(measure_swarm(trial, lambda share: advance(share, 1)))
    if with_controller and size <= _MOST_CONTROLLED_UNITS:
        with progress("Controller") as advance:
            series.controller.append(measure_controller(trial, lambda share: advance(share, 1)))
