"""`bench shadow`."""

from __future__ import annotations

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from ....runtime.files import write_json
from ..flags import option
from ..terminal import print_table, progress


def shadow(
    out: Annotated[Path | None, option("DIR", "Write replay.json here.")] = None,
    units: Annotated[int, typer.Option(min=2, max=2000, help="The size of the fleet.")] = 100,
    days: Annotated[float, typer.Option(min=0.01, max=366, help="The length of the feed.")] = 1,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the city and its calls.")] = 0,
) -> None:
    """Time a shadow on a made-up feed, with a position from each unit every 10 s."""
    from ....shadow.bench import time_replay

    if out:
        out.mkdir(parents=True, exist_ok=True)
    with progress("Replaying a made-up feed") as advance:
        it = time_replay(units=units, days=days, seed=seed, advance=advance)
    figures = it.units, it.events, it.calls, it.replay_s, it.cpu_s, it.store_mb, max(it.memory_mb)
    print_table(
        ["Units", "Events", "Calls", "Replay (s)", "CPU (s)", "Store (MB)", "Memory (MB)"],
        [[f"{figure:,}" for figure in figures]],
    )
    if out:
        write_json(out / "replay.json", asdict(it))
