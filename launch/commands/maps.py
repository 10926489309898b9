"""`map build`, `map info` and `map export`."""

from __future__ import annotations

import json
import re
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.errors import InputError
from . import map_flags
from .flags import TAKES_NEGATIVE_NUMBERS, AsJson, option
from .terminal import console, print_notes, print_table, progress

if TYPE_CHECKING:
    from ...maps.store import CompiledMap

_SOURCE_HELP = (
    "An .osm (also .gz, .bz2), .osm.pbf, .graphml or .ambumap file; road centrelines in a GIS "
    "file; or, to download, a place name or a box as west,south,east,north in degrees."
)


def _not_an_option(source: str) -> str:
    """Unknown options reach the argument (see `register`), and must not be sent off as a place."""
    if re.match(r"-[^\d.]", source):
        raise InputError(f"There is no option {source!r}. See --help.")
    return source


Source = Annotated[
    str, typer.Argument(metavar="SOURCE", help=_SOURCE_HELP, callback=_not_an_option)
]
BoxOption = Annotated[
    str | None, option("W,S,E,N", "Cut the map to west,south,east,north in degrees.")
]
SpeedOption = Annotated[
    list[str] | None,
    option("CLASS=KMH", "A road class's speed in km/h, such as primary=60. Repeatable."),
]
MaxspeedOption = Annotated[
    bool | None,
    typer.Option(
        "--maxspeed/--no-maxspeed",
        help="Drive at posted limits where there are any (the default), or ignore them.",
    ),
]


@map_flags.with_centreline_flags
def build(
    source: Source,
    out: Annotated[Path, typer.Option(help="The compiled map to write, such as city.ambumap.")],
    box: BoxOption = None,
    speed: SpeedOption = None,
    maxspeed: MaxspeedOption = None,
    refresh: Annotated[
        bool, typer.Option("--refresh", help="Download or compile again, even if cached.")
    ] = False,
    vehicle: map_flags.VehicleOption = None,
    *,
    centrelines: dict[str, Any],
) -> None:
    """Compile a map into one file that loads at once."""
    from ...maps.store import save_map

    _check_output(out, source)
    compiled = _load(
        source,
        box=box,
        speed=speed,
        maxspeed=maxspeed,
        refresh=refresh,
        vehicle=map_flags.parse_vehicle(vehicle),
        centrelines=centrelines,
    )
    save_map(compiled, out)
    print_notes(compiled.report.notes())
    console.print(f"Wrote {out}: {_summary(compiled)}.")


def info(
    source: Source,
    as_json: AsJson = False,
) -> None:
    """Describe a map: its size, speeds, hospitals and stations, and what was dropped."""
    from ...maps.vehicle import VehicleSize

    compiled = _load(source)
    facts = _facts(compiled)
    if as_json:
        print(json.dumps(facts, indent=2))
        return
    console.print(f"{source}: {_summary(compiled)}.")
    console.print("Box (west,south,east,north): " + ",".join(f"{e:.4f}" for e in facts["box"]))
    console.print(
        "Names: {streets:,} streets, {addresses:,} addresses, {places:,} places.".format(**facts)
    )
    if compiled.vehicle:
        console.print(f"For a vehicle {VehicleSize(**compiled.vehicle)}.")
    for line in [*compiled.report.notes(), *filter(None, [compiled.credit])]:
        console.print(line)
    if compiled.speeds_kmh:
        where = "where no limit is posted" if compiled.use_maxspeed else "whatever is posted"
        speeds = [(name, f"{kmh:g}") for name, kmh in compiled.speeds_kmh.items()]
        print_table(["Road class", f"km/h {where}"], speeds)
    for title, sites in [("Hospital", compiled.hospitals), ("Station", compiled.stations)]:
        if sites:
            rows = [(site.name, f"{site.lat:.5f}", f"{site.lon:.5f}") for site in sites]
            print_table([title, "Latitude", "Longitude"], rows)


def export(
    source: Source,
    out: Annotated[Path, typer.Option(help="The GraphML file to write, such as city.graphml.")],
    box: BoxOption = None,
    speed: SpeedOption = None,
    maxspeed: MaxspeedOption = None,
) -> None:
    """Write a map as GraphML with its travel times, for OSMnx or NetworkX."""
    from ...maps.graphs import write_graphml

    _check_output(out, source)
    compiled = _load(source, box=box, speed=speed, maxspeed=maxspeed)
    with progress("Writing GraphML"):
        write_graphml(compiled, out)
    print_notes(compiled.report.notes())
    console.print(f"Wrote {out}: {_summary(compiled)}.")


def _load(
    source: str,
    *,
    box: str | None = None,
    speed: list[str] | None = None,
    maxspeed: bool | None = None,
    **options: Any,
) -> CompiledMap:
    from ...maps.load import is_download, load_map

    speeds_kmh = map_flags.parse_numbers(speed, "--speed takes CLASS=KMH, such as primary=60")
    with progress("Downloading the map" if is_download(source) else "Reading the map"):
        return load_map(source, speeds_kmh=speeds_kmh, use_maxspeed=maxspeed, box=box, **options)


def _check_output(out: Path, source: str) -> None:
    if out.is_file() and Path(source).is_file() and out.samefile(source):
        raise InputError(f"--out names the source, {out}, which would be lost. Give another name.")


def _summary(compiled: CompiledMap) -> str:
    counts = {
        "vertices": compiled.graph.vertex_count,
        "edges": compiled.graph.edge_count,
        "km of road": round(compiled.report.road_km),
    }
    return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)


def _facts(compiled: CompiledMap) -> dict[str, Any]:
    from ...maps.geometry import Box

    graph = compiled.graph
    return {
        "vertices": graph.vertex_count,
        "edges": graph.edge_count,
        "content_hash": graph.content_hash,
        "box": Box.around(graph.lat, graph.lon),
        **asdict(compiled.report),
        "speeds_kmh": dict(compiled.speeds_kmh),
        "use_maxspeed": compiled.use_maxspeed,
        "hospitals": [asdict(site) for site in compiled.hospitals],
        "stations": [asdict(site) for site in compiled.stations],
        "credit": compiled.credit,
        "vehicle": dict(compiled.vehicle),
        "streets": len(compiled.names.streets),
        "addresses": len(compiled.names.addresses),
        "places": len(compiled.names.places),
    }


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Compile, describe and export road maps.")
    for command in (build, info, export):
        group.command(context_settings=TAKES_NEGATIVE_NUMBERS)(command)
    app.add_typer(group, name="map")
