"""`bench logs`."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from ....runtime.files import write_json
from ..flags import option
from ..terminal import print_table, progress


def logs(
    out: Annotated[Path | None, option("DIR", "Write logs.json here.")] = None,
    rows: Annotated[int, typer.Option(min=1, max=20_000_000, help="Rows in each log.")] = 1_000_000,
    seed: Annotated[int, typer.Option(help="Seeds the made-up logs.")] = 0,
) -> None:
    """Time the import of large made-up call logs."""
    from ....study.bench.logs import LAYOUTS, time_import

    if out:
        out.mkdir(parents=True, exist_ok=True)
    timings = []
    for layout in LAYOUTS:
        with progress(f"A log with a {layout}") as advance:
            timings.append(time_import(layout, rows=rows, seed=seed, advance=advance))
    print_table(
        ["Layout", "Rows", "MB", "Calls", "Import (s)", "CPU (s)"],
        [
            (it.layout, f"{it.rows:,}", it.megabytes, f"{it.calls:,}", it.import_s, it.cpu_s)
            for it in timings
        ],
    )
    if out:
        write_json(out / "logs.json", [asdict(timing) for timing in timings])
