"""How long a shadow takes over the feed of a made-up city."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import psutil

from ..study.bench.street_grid import grid_city
from ..study.simulation.run import simulate
from .feed import read_feed
from .intake import FeedIntake
from .names import Names
from .report import ShadowFolder
from .sample import write_feed
from .store import STORE_FILE, ShadowStore
from .watch import Watch

_DAY_S = 86_400


@dataclass(frozen=True)
class ReplayTiming:
    units: int
    events: int
    calls: int
    agreed: int
    replay_s: float  # reading, storing, advising and writing the report
    cpu_s: float
    store_mb: float
    memory_mb: list[int]  # of the whole process, at the end of each day


def time_replay(
    *, units: int, days: float, seed: int, advance: Callable[[float, float | None], None]
) -> ReplayTiming:
    """The service sends the nearest unit, and each unit reports its position every 10 s."""
    city = grid_city(units, seed)
    calls = city.source.draw(count=max(round(days * city.source.calls_per_day), 1), seed=seed)
    with tempfile.TemporaryDirectory(prefix="ambuswarm-bench-") as name:
        folder, feed = Path(name), Path(name, "feed.jsonl")
        write_feed(feed, simulate(city, policy="nearest", calls=calls), city.region, city.fleet)
        started_s, started_cpu_s, memory_mb = time.perf_counter(), time.process_time(), {}
        with closing(ShadowStore(folder)) as store:
            watch = Watch(city, store)
            receipt = FeedIntake(watch.facts, Names(city.fleet)).take(read_feed(feed))
            for time_s in watch.steps():
                advance(time_s, days * _DAY_S)
                memory_mb[time_s // _DAY_S] = psutil.Process().memory_info().rss // 10**6
            summary = ShadowFolder(folder, city).write(watch.facts)[1]
        return ReplayTiming(
            units=units,
            events=receipt.accepted,
            calls=summary["calls"],
            agreed=summary["agreed"],
            replay_s=round(time.perf_counter() - started_s, 1),
            cpu_s=round(time.process_time() - started_cpu_s, 1),
            store_mb=round((folder / STORE_FILE).stat().st_size / 1e6, 1),
            memory_mb=list(memory_mb.values()),
        )
