"""`bench maps`."""

from __future__ import annotations

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ....runtime.files import replacing
from ..terminal import console, print_table, progress

if TYPE_CHECKING:
    from ....study.bench.maps import MapResult


def maps(
    out: Annotated[Path, typer.Option(help="The folder for maps.json.")],
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[MAP]...", help="Map files. Without any, the sample city's."),
    ] = None,
    repeats: Annotated[int, typer.Option(min=1, help="Runs of each; the median counts.")] = 3,
) -> None:
    """Time the compiling of maps, and OSMnx on those that it can read (OSM XML)."""
    from ....maps import SAMPLE_STREETS
    from ....study.bench.maps import bench_map

    paths = files or [SAMPLE_STREETS]
    results = []
    with replacing(out / "maps.json") as draft, progress("Compiling maps") as advance:
        for done, path in enumerate(paths):
            advance(done, len(paths))
            results.append(bench_map(path, repeats=repeats))
        draft.write_text(json.dumps([asdict(result) for result in results], indent=2) + "\n")
    header = ["Map", "Vertices", "s", "MB", "OSMnx s", "OSMnx MB", "Speed-up"]
    print_table(header, map(_row, results))
    console.print(f"The results are in {out / 'maps.json'}.")


def _row(result: MapResult) -> list[str]:
    ours, theirs = result.ambuswarm, result.osmnx
    row = [result.map, f"{ours.vertices:,}", f"{ours.seconds:.1f}", f"{ours.peak_mb:.0f}"]
    if theirs is None:
        return [*row, "-", "-", "-"]
    return [*row, f"{theirs.seconds:.1f}", f"{theirs.peak_mb:.0f}", f"{result.speed_up:.1f}"]
