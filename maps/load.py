"""Any supported source as a compiled map."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.errors import InputError
from .cache import cached, file_hash
from .formats import COMPILED, GRAPHML, detect_format
from .geometry import Box
from .speeds import checked_speeds, with_speeds
from .store import CompiledMap, open_map

if TYPE_CHECKING:
    import networkx as nx

    from .streets import Streets

_SUFFIX = re.compile(r"\.([a-z][a-z0-9]+|[A-Z][A-Z0-9]+)$")


def load_map(
    source: str | Path | nx.Graph[Any],
    *,
    speeds_kmh: Mapping[str, float] | None = None,
    use_maxspeed: bool | None = None,
    box: str | Sequence[float] | None = None,
    folder: Path | None = None,
    refresh: bool = False,
) -> CompiledMap:
    """Compiles `source` on first use, and opens it from the cache after that.

    `source` is a map file, a place name, "west,south,east,north", or a NetworkX graph.
    `speeds_kmh` sets speeds by road class, for roads with no posted limit or, if `use_maxspeed`
    is false, for all. What is left out stays as a compiled source has it, or takes the default.
    `box` cuts the map to (west, south, east, north). A relative path starts from `folder`.
    `refresh` passes over the cache, which downloads a place again.
    """
    speeds = checked_speeds(speeds_kmh or {})
    cut = None if box is None else Box.parse(box)
    if not isinstance(source, str | Path):
        compiled = _from_graph(source, cut)
    elif is_download(source, folder=folder):
        compiled = _from_download(str(source), cut, refresh)
    else:
        compiled = _from_file((folder or Path()) / Path(source).expanduser(), cut, refresh)
    return _timed(compiled, speeds, compiled.use_maxspeed if use_maxspeed is None else use_maxspeed)


def is_download(source: str | Path, *, folder: Path | None = None) -> bool:
    """Whether `source` is a place name or a box. A mistyped file name is neither."""
    if isinstance(source, Path) or _SUFFIX.search(source):
        return False
    if ("/" in source or "\\" in source) and ", " not in source:
        return False
    return not ((folder or Path()) / source).exists()


def _timed(compiled: CompiledMap, speeds: dict[str, float], use_maxspeed: bool) -> CompiledMap:
    if use_maxspeed == compiled.use_maxspeed and speeds.items() <= compiled.speeds_kmh.items():
        return compiled
    if not len(compiled.posted_kmh):
        raise InputError(
            f"{compiled.path} holds fixed travel times, so speeds cannot be set for it. "
            "Leave out speeds_kmh and use_maxspeed."
        )
    assert compiled.path is not None
    key = [file_hash(compiled.path), speeds, use_maxspeed]
    return cached(key, lambda: with_speeds(compiled, speeds, use_maxspeed=use_maxspeed))


# The readers and the compiler are imported on a cache miss only: they take longer than a hit.


def _from_file(path: Path, box: Box | None, refresh: bool) -> CompiledMap:
    file_format = detect_format(path)
    if file_format == COMPILED:
        if box:
            raise InputError(f"{path} is already compiled. Apply the box to its source.")
        return open_map(path)

    def make() -> CompiledMap:
        if file_format == GRAPHML:
            from .graphs import read_graphml

            return _compile(read_graphml(path), box, str(path))
        from .osm import read_osm

        return _compile(read_osm(path, file_format, box=box), box, str(path))

    return cached([file_hash(path), box], make, refresh=refresh)


def _from_download(query: str, box: Box | None, refresh: bool) -> CompiledMap:
    def make() -> CompiledMap:
        from .download import download_streets

        return _compile(download_streets(query), box, f"The map of {query!r}")

    return cached(["download", query, box], make, refresh=refresh)


def _from_graph(graph: nx.Graph[Any], box: Box | None) -> CompiledMap:
    from .graphs import read_graph

    compiled = _compile(read_graph(graph, name="The graph"), box, "The graph")
    posted = hashlib.sha256(compiled.posted_kmh.tobytes()).hexdigest()
    key = [compiled.graph.content_hash, posted, asdict(compiled.report), compiled.credit]
    return cached(key, lambda: compiled)


def _compile(streets: Streets, box: Box | None, name: str) -> CompiledMap:
    from .compile import compile_streets

    if box is None:
        return compile_streets(streets, name=name)
    return compile_streets(
        streets.within(box), name=f"{name}, cut to {box} (west,south,east,north),"
    )
