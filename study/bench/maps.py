"""The time and memory that compiling a map takes, beside `osmnx.graph_from_xml`.

Each run has a fresh process and an empty cache, and its time includes importing the libraries,
which are therefore imported inside the functions that are timed.
"""

from __future__ import annotations

import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path

from ...core.errors import InputError

_MAXRSS_BYTES = 1 if sys.platform == "darwin" else 1024


@dataclass(frozen=True)
class Cost:
    seconds: float
    cpu_s: float  # of all threads; steadier than `seconds` on a busy machine
    peak_mb: float
    vertices: int
    edges: int


@dataclass(frozen=True)
class MapResult:
    map: str
    ambuswarm: Cost
    osmnx: Cost | None  # None where OSMnx cannot read the file
    speed_up: float | None


def bench_map(path: Path, *, repeats: int = 3) -> MapResult:
    """Each cost is that of the run with the median time."""
    from ...maps.formats import COMPILED, detect_format

    file_format = detect_format(path)
    if file_format == COMPILED:
        raise InputError(f"{path} is already compiled. Give its source.")
    ours = _median_cost(_compile, path, repeats)
    try:
        theirs = _median_cost(_osmnx, path, repeats) if file_format.startswith("osm") else None
    except ValueError:  # OSMnx refuses a clipped extract
        theirs = None
    return MapResult(path.name, ours, theirs, theirs.seconds / ours.seconds if theirs else None)


def _median_cost(read: Callable[[Path], tuple[int, int]], path: Path, repeats: int) -> Cost:
    costs = []
    for _ in range(repeats):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            costs.append(process.submit(_measure, read, path).result())
    return sorted(costs, key=lambda cost: cost.seconds)[repeats // 2]


def _measure(read: Callable[[Path], tuple[int, int]], path: Path) -> Cost:
    started, cpu_started = time.perf_counter(), time.process_time()
    size = read(path)
    seconds, cpu_s = time.perf_counter() - started, time.process_time() - cpu_started
    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _MAXRSS_BYTES
    return Cost(seconds, cpu_s, peak_bytes / 1e6, *size)


def _compile(path: Path) -> tuple[int, int]:
    from ...maps.load import load_map

    with tempfile.TemporaryDirectory() as cache:
        os.environ["AMBUSWARM_CACHE"] = cache
        graph = load_map(path).graph
    return graph.vertex_count, graph.edge_count


def _osmnx(path: Path) -> tuple[int, int]:
    import osmnx

    graph = osmnx.graph_from_xml(path)
    return graph.number_of_nodes(), graph.number_of_edges()
