"""The compiled map and its file.

A file is a fixed preamble, a JSON header, and the arrays, each aligned so that it can be used
straight from a memory map. From format 2 on, the names (see `names.py`) come last, under a hash
of their own in the header, so that an agent can check the rest and never read them.
"""

from __future__ import annotations

import hashlib
import json
import math
import mmap
import struct
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from ..core.errors import InputError
from ..core.graph import RoadGraph
from ..core.wording import counted
from ..runtime.files import replacing

if TYPE_CHECKING:
    from .names import MapNames

SUFFIX = ".ambumap"
FORMAT_VERSION = 2
MAGIC = b"AMBUMAP\n"
SAME_AREA_M = 5000.0  # what was stored farther than this from a map's roads is not of that map

# The magic, the version, the header's length, and the SHA-256 of the header and the arrays.
_PREAMBLE = struct.Struct("<8sII32s")
_ALIGNMENT = 16
_LARGEST_HEADER_BYTES = 2**24
_ARRAY_TYPES = {
    "lat": "<f8",
    "lon": "<f8",
    "first_edge": "<i4",
    "head": "<i4",
    "travel_ms": "<i4",
    "length_m": "<f4",
    "road_class": "u1",
    "first_bend": "<i4",
    "bends": "<f4",
    "posted_kmh": "<f4",
}


@dataclass(frozen=True)
class Facility:
    name: str
    lat: float
    lon: float


@dataclass(frozen=True)
class BuildReport:
    """What became of the source. A two-way street's length counts once."""

    place: str = ""  # what the geocoder took a place name for
    ways: int = 0
    closed_ways: int = 0  # paths, private roads and others that an ambulance may not use
    absent_nodes: int = 0
    unread_speed_limits: int = 0
    road_km: float = 0.0
    unreachable_km: float = 0.0
    unreachable_sites: tuple[str, ...] = ()
    tight_ways: int = 0  # those of `closed_ways` that a smaller vehicle could use
    deleted_ways: int = 0
    barriers: int = 0
    air_bases: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()  # sentences on what the source left open

    def notes(self) -> list[str]:
        """A sentence for each choice or loss that the user should know of."""
        notes = [f"The map is of {self.place}."] if self.place else []
        notes += self.assumptions
        if self.tight_ways:
            notes.append(
                f"Left out {counted(self.tight_ways, 'road')} too low, narrow or weak for the "
                "vehicle. --vehicle sets its size."
            )
        if self.barriers:
            notes.append(
                f"Cut roads at {counted(self.barriers, 'barrier')} that no ambulance passes."
            )
        if self.deleted_ways:
            notes.append(f"Left out {counted(self.deleted_ways, 'road')} marked as deleted.")
        if self.air_bases:
            notes.append(
                f"Left out of the stations, as helicopter bases: {'; '.join(self.air_bases)}."
            )
        if self.unreachable_km >= 0.05:
            share = self.unreachable_km / (self.road_km + self.unreachable_km)
            notes.append(
                f"Dropped {self.unreachable_km:,.1f} km of road ({share:.1%}) as unreachable: "
                "it cannot be driven both to and from the rest."
            )
        if self.unreachable_sites:
            notes.append(
                "Left out, because only dropped roads lead there: "
                f"{'; '.join(self.unreachable_sites)}."
            )
        if self.absent_nodes:
            notes.append(
                f"The map is clipped: its roads name {self.absent_nodes:,} absent nodes, "
                "and were cut there."
            )
        if self.unread_speed_limits:
            notes.append(
                f"Roads whose speed limit could not be read: {self.unread_speed_limits:,}. "
                "They take the speed of their class."
            )
        return notes


@dataclass(frozen=True, eq=False)
class CompiledMap:
    """`speeds_kmh`, `use_maxspeed` and `posted_kmh` record where the travel times came from."""

    graph: RoadGraph
    path: Path | None = None
    hospitals: tuple[Facility, ...] = ()
    stations: tuple[Facility, ...] = ()
    credit: str = ""
    report: BuildReport = BuildReport()
    speeds_kmh: Mapping[str, float] = field(default_factory=dict)
    use_maxspeed: bool = True
    # Each edge's limit, or zero where none is posted. Empty for a map made from a bare graph.
    posted_kmh: NDArray[np.float32] = field(default_factory=lambda: np.zeros(0, np.float32))
    vehicle: Mapping[str, float] = field(default_factory=dict)  # whose size the roads allow
    encoded_names: bytes | memoryview = field(default=b"", repr=False)

    @cached_property
    def names(self) -> MapNames:
        from .names import MapNames

        return MapNames(self.graph, self.encoded_names)


def save_map(source: CompiledMap | RoadGraph, path: Path | str) -> CompiledMap:
    """Writes the file whole or not at all, and returns the map with its new path."""
    compiled = CompiledMap(source) if isinstance(source, RoadGraph) else source
    given = {**compiled.graph.arrays(), "posted_kmh": compiled.posted_kmh}
    arrays = {name: np.ascontiguousarray(given[name], kind) for name, kind in _ARRAY_TYPES.items()}
    header = json.dumps(
        {
            "shapes": {name: array.shape for name, array in arrays.items()},
            "hospitals": [asdict(site) for site in compiled.hospitals],
            "stations": [asdict(site) for site in compiled.stations],
            "credit": compiled.credit,
            "report": asdict(compiled.report),
            "speeds_kmh": dict(compiled.speeds_kmh),
            "use_maxspeed": compiled.use_maxspeed,
            "vehicle": dict(compiled.vehicle),
            "no_waiting": compiled.graph.no_waiting,
            "names_bytes": len(compiled.encoded_names),
            "names_sha256": hashlib.sha256(compiled.encoded_names).hexdigest(),
        }
    ).encode()
    digest = hashlib.sha256()
    with replacing(Path(path)) as draft, draft.open("wb") as file:
        file.seek(_PREAMBLE.size)
        for block in _padded([header, *(array.tobytes() for array in arrays.values())]):
            digest.update(block)
            file.write(block)
        file.write(compiled.encoded_names)
        file.seek(0)
        file.write(_PREAMBLE.pack(MAGIC, FORMAT_VERSION, len(header), digest.digest()))
    return replace(compiled, path=Path(path))


def open_map(path: Path | str, *, with_names: bool = True) -> CompiledMap:
    """Checks the file's hash and maps its arrays read-only, so that processes share them."""
    path = Path(path)
    content = _map_file(path)
    _, version, header_size, digest = _PREAMBLE.unpack_from(content)
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} is a compiled map of format {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade ambuswarm, or build the map again."
        )
    body = memoryview(content)[_PREAMBLE.size :]
    try:
        header = json.loads(bytes(body[: min(header_size, _LARGEST_HEADER_BYTES)]))
        names_start = len(body) - (header["names_bytes"] if version > 1 else 0)
        body, names = body[:names_start], body[names_start:]
        if version < 1 or hashlib.sha256(body).digest() != digest:
            raise ValueError
        if with_names and names and hashlib.sha256(names).hexdigest() != header["names_sha256"]:
            raise ValueError
        compiled = _decode(body, header, header_size, path)
        # The checks and the hash, which is kept, read every page, and an agent needs few.
        if compiled.graph.content_hash and hasattr(mmap, "MADV_DONTNEED"):
            content.madvise(mmap.MADV_DONTNEED)
        return replace(compiled, encoded_names=names) if with_names else compiled
    except (LookupError, TypeError, ValueError, OverflowError, RecursionError) as error:
        raise _damaged(path) from error


def _map_file(path: Path) -> mmap.mmap:
    try:
        with path.open("rb") as file:
            preamble = file.read(_PREAMBLE.size)
            if not preamble.startswith(MAGIC):
                raise InputError(
                    f"{path} is not a compiled map. Make one with `ambuswarm map build`."
                )
            if len(preamble) < _PREAMBLE.size:
                raise _damaged(path)
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError as error:
        raise InputError(f"Cannot read the map {path}: {error.strerror}.") from error


def _decode(body: memoryview, header: Any, header_size: int, path: Path) -> CompiledMap:
    arrays: dict[str, NDArray[Any]] = {}
    offset = header_size
    for name, kind in _ARRAY_TYPES.items():
        shape = header["shapes"][name]
        offset += -offset % _ALIGNMENT
        arrays[name] = np.frombuffer(body, kind, math.prod(shape), offset).reshape(shape)
        offset += arrays[name].nbytes
    posted_kmh = arrays.pop("posted_kmh")
    no_waiting = msgspec.convert(header.get("no_waiting"), tuple[int, ...] | None)
    graph = RoadGraph(**arrays, no_waiting=no_waiting)
    graph.check()
    if posted_kmh.shape not in ((0,), (graph.edge_count,)):
        raise ValueError
    report = msgspec.convert(header["report"], BuildReport)
    return CompiledMap(
        graph=graph,
        path=path,
        hospitals=msgspec.convert(header["hospitals"], tuple[Facility, ...]),
        stations=msgspec.convert(header["stations"], tuple[Facility, ...]),
        credit=msgspec.convert(header["credit"], str),
        report=report,
        speeds_kmh=msgspec.convert(header["speeds_kmh"], dict[str, float]),
        use_maxspeed=header["use_maxspeed"],
        posted_kmh=posted_kmh,
        vehicle=msgspec.convert(header.get("vehicle", {}), dict[str, float]),
    )


def _padded(blocks: list[bytes]) -> Iterator[bytes]:
    for block in blocks:
        yield block
        yield bytes(-len(block) % _ALIGNMENT)


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is truncated or damaged. Copy it again, or build it again.")
