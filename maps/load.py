"""Any supported source as a compiled map."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.errors import InputError
from ..runtime.files import user_path
from .cache import cached, file_hash
from .formats import CENTRELINES, COMPILED, GRAPHML, detect_format
from .geometry import Box
from .layers import layer_files
from .speeds import checked_speeds, with_speeds
from .store import CompiledMap, open_map
from .vehicle import VehicleSize, checked_size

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
    vehicle: Mapping[str, float] | None = None,
    centrelines: Mapping[str, Any] | None = None,
) -> CompiledMap:
    """Compiles `source` on first use, and opens it from the cache after that.

    `source` is a map file, a place name, "west,south,east,north", or a NetworkX graph.
    `speeds_kmh` sets speeds by road class, for roads with no posted limit or, if `use_maxspeed`
    is false, for all. What is left out stays as a compiled source has it, or takes the default.
    `box` cuts the map to (west, south, east, north). A relative path starts from `folder`.
    `refresh` passes over the cache, which downloads a place again.
    `vehicle` has any of `height_m`, `width_m`, `length_m` and `weight_t`: roads too small for it
    are left out. `centrelines` says how to read a GIS file, with the keys of `[map.centrelines]`.
    """
    speeds = checked_speeds(speeds_kmh or {})
    cut = None if box is None else Box.parse(box)
    size = checked_size(vehicle or {})
    is_file = isinstance(source, str | Path) and not is_download(source, folder=folder)
    path = (folder or Path()) / user_path(str(source)) if is_file else None
    file_format = detect_format(path) if path else ""
    if centrelines and file_format != CENTRELINES:
        raise InputError(
            f"The map is not a GIS file of road centrelines, so {min(centrelines)} does not apply."
        )
    if path and file_format == COMPILED:
        compiled = _from_compiled(path, cut, vehicle or {})
    elif path:
        compiled = _from_file(path, file_format, cut, size, centrelines or {}, refresh)
    elif isinstance(source, str | Path):
        compiled = _from_download(str(source), cut, size, refresh)
    else:
        compiled = _from_graph(source, cut, size)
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


def _from_compiled(path: Path, box: Box | None, vehicle: Mapping[str, float]) -> CompiledMap:
    if box:
        raise InputError(f"{path} is already compiled. Apply the box to its source.")
    compiled = open_map(path)
    if not vehicle.items() <= compiled.vehicle.items():
        raise InputError(f"{path} is compiled for another vehicle. Apply the size to its source.")
    return compiled


# The readers and the compiler are imported on a cache miss only: they take longer than a hit.


def _from_file(
    path: Path,
    file_format: str,
    box: Box | None,
    vehicle: VehicleSize,
    centrelines: Mapping[str, Any],
    refresh: bool,
) -> CompiledMap:
    def read() -> Streets:
        if file_format == CENTRELINES:
            from .centreline_columns import CentrelineOptions
            from .centrelines import read_centrelines

            return read_centrelines(path, CentrelineOptions.checked(centrelines), vehicle)
        if file_format == GRAPHML:
            from .graphs import read_graphml

            return read_graphml(path, vehicle)
        from .osm import read_osm

        return read_osm(path, file_format, box=box, vehicle=vehicle)

    key = [list(map(file_hash, layer_files(path))), box, vehicle, dict(centrelines)]
    return cached(key, lambda: _compile(read(), box, vehicle, str(path)), refresh=refresh)


def _from_download(query: str, box: Box | None, vehicle: VehicleSize, refresh: bool) -> CompiledMap:
    def make() -> CompiledMap:
        from .download import download_streets

        return _compile(download_streets(query, vehicle), box, vehicle, f"The map of {query!r}")

    return cached(["download", query, box, vehicle], make, refresh=refresh)


def _from_graph(graph: nx.Graph[Any], box: Box | None, vehicle: VehicleSize) -> CompiledMap:
    from .graphs import read_graph

    streets = read_graph(graph, name="The graph", vehicle=vehicle)
    compiled = _compile(streets, box, vehicle, "The graph")
    rest = hashlib.sha256(compiled.posted_kmh.tobytes() + compiled.encoded_names).hexdigest()
    key = [compiled.graph.content_hash, rest, asdict(compiled.report), compiled.credit, vehicle]
    return cached(key, lambda: compiled)


def _compile(streets: Streets, box: Box | None, vehicle: VehicleSize, name: str) -> CompiledMap:
    from .compile import compile_streets

    if box is not None:
        streets, name = streets.within(box), f"{name}, cut to {box} (west,south,east,north),"
    return replace(compile_streets(streets, name=name), vehicle=vehicle._asdict())
