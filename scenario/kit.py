"""A kit: the folder from which one process starts, with no scenario file and little to import."""

from __future__ import annotations

import os
import zlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import msgspec
from msgspec import structs

from ..core.calls import Call, SimulatedOutcome
from ..core.errors import InputError
from ..core.notices import ALWAYS_S
from ..core.region import FleetConfig, Region, UnitSpec
from ..core.rules import Rules
from ..maps.store import open_map, save_map
from ..runtime.documents import Document, decode_document, read_limited
from ..runtime.files import replacing
from .city import City
from .post_table import encode_table, open_table
from .posts import named_posts

FORMAT_VERSION = 2
KIT_FILE = "kit.json"
MAP_FILE = "map.ambumap"
TABLE_FILE = "posts.table"
KIT_FILES = (KIT_FILE, MAP_FILE, TABLE_FILE)

_OUTCOMES = 256  # for each priority; in format 1, for all
_MAX_BYTES = 2**30
_LATER_SETTINGS = (
    ("dispatch", "ageing_outranks_urgent"),
    ("dispatch", "order_patience_s"),
    ("positioning", "move_fee_s"),
    ("positioning", "post_patience_s"),
)


class _KitFile(Document, frozen=True, tag="ambuswarm kit"):
    map_hash: str
    config: FleetConfig = msgspec.field(name="briefing")  # its name in the file
    units: tuple[UnitSpec, ...]
    calls: tuple[Call, ...] = ()
    cares: tuple[SimulatedOutcome, ...] = ()


@dataclass(frozen=True)
class Kit:
    region: Region
    map_path: Path | None
    credit: str  # for the map's data
    units: tuple[UnitSpec, ...]  # a unit's kit names that unit alone
    calls: tuple[Call, ...]  # those that a broker may replay
    cares: tuple[SimulatedOutcome, ...]  # drawn from the scenario; only a broker's kit has them

    def care_of(self, call_id: str, priority: int = 1) -> SimulatedOutcome:
        """How a call that comes in live goes, if a simulated vehicle takes it."""
        index = zlib.crc32(call_id.encode()) % _OUTCOMES + (priority - 1) * _OUTCOMES
        return self.cares[index % len(self.cares)]


def write_unit_kit(folder: Path, city: City, spec: UnitSpec, *, link_map: bool = False) -> None:
    """With `link_map`, kits on one disk share the map's file, and so its memory."""
    _write(folder, city, (spec,), (), (), link_map)


def write_broker_kit(
    folder: Path, city: City, *, calls: Sequence[Call] = (), link_map: bool = False
) -> None:
    _write(folder, city, city.fleet, tuple(calls), _draw_outcomes(city), link_map)


def kit_of(city: City) -> Kit:
    """A broker's kit that is not on disk."""
    credit = open_map(city.map_path).credit if city.map_path else ""
    return Kit(_with_named_posts(city), city.map_path, credit, city.fleet, (), _draw_outcomes(city))


def _with_named_posts(city: City) -> Region:
    """Adds the named posts, so that no process has to derive them or load the map's names."""
    posts = named_posts(city.region, city.map_path)
    return Region(city.region.graph, structs.replace(city.region.config, shortlist=posts))


def _draw_outcomes(city: City) -> tuple[SimulatedOutcome, ...]:
    """A live call may be a real one, so no model of call takers may cancel it or hold it back.

    Only a handling time that is one plain number applies to it.
    """
    handling_s = 0.0 if city.region.rules.service.call_handling else None
    drawn = (
        city.source.draw_care(str(n), priority) for priority in (1, 2, 3) for n in range(_OUTCOMES)
    )
    return tuple(
        structs.replace(care, handling_s=handling_s, cancelled_after_s=None) for care in drawn
    )


def _write(
    folder: Path,
    city: City,
    units: tuple[UnitSpec, ...],
    calls: tuple[Call, ...],
    cares: tuple[SimulatedOutcome, ...],
    link_map: bool,
) -> None:
    region = _with_named_posts(city)
    if city.map_path is None:
        save_map(region.graph, folder / MAP_FILE)
    else:
        _copy(city.map_path, folder / MAP_FILE, link_map)
    _write_table(folder, city, link_map)
    kit = _KitFile(FORMAT_VERSION, region.graph.content_hash, region.config, units, calls, cares)
    with replacing(folder / KIT_FILE) as draft:
        draft.write_bytes(msgspec.json.encode(kit) + b"\n")


def _write_table(folder: Path, city: City, link: bool) -> None:
    """Kits that share a map's file share the table beside it too."""
    content, beside = (
        encode_table(city.region).tobytes(),
        (city.map_path or folder).parent / TABLE_FILE,
    )
    if link and beside.is_file() and beside.read_bytes() == content:
        _copy(beside, folder / TABLE_FILE, link)
    else:
        with replacing(folder / TABLE_FILE) as draft:
            draft.write_bytes(content)


def _copy(source: Path, target: Path, link: bool) -> None:
    with replacing(target) as draft:
        if link:
            with suppress(OSError):  # another disk, or one that has no links
                draft.unlink()
                os.link(source, draft)
                return
        draft.write_bytes(source.read_bytes())


def with_origin(region: Region, origin_unix_s: float) -> Region:
    """The same region, with scenario time zero at another date."""
    if origin_unix_s == region.timetable.origin_unix_s:
        return region
    timetable = structs.replace(region.timetable, origin_unix_s=origin_unix_s)

    def moved_s(time_s: float) -> float:
        """A scenario's notices begin and end on whole seconds of the calendar."""
        if abs(time_s) >= ALWAYS_S:
            return time_s
        return round(time_s + region.timetable.origin_unix_s) - origin_unix_s

    notices = tuple(
        structs.replace(notice, start_s=moved_s(notice.start_s), end_s=moved_s(notice.end_s))
        for notice in region.config.notices
    )
    return Region(
        region.graph,
        structs.replace(region.config, timetable=timetable, notices=notices),
        region.stored_rows,
    )


def config_checksum(region: Region) -> int:
    """A checksum that differs between two kits whose places, demand or rules differ.

    Release 0.2.0 must get the same checksum, so a later setting counts only if it has been changed.
    """
    config = msgspec.to_builtins(with_origin(region, 0.0).config)
    del config["shortlist"]  # it follows from the rest, but for its names
    for section, key in _LATER_SETTINGS:
        if config["rules"][section][key] == getattr(getattr(Rules(), section), key):
            del config["rules"][section][key]
    return zlib.crc32(msgspec.json.encode(config))


def is_kit(path: Path) -> bool:
    return path.name == KIT_FILE or (path / KIT_FILE).is_file()


def open_kit(path: Path) -> Kit:
    """`path` is the folder, or its `kit.json`."""
    folder = path.parent if path.name == KIT_FILE else path
    path = folder / KIT_FILE
    content = read_limited(path, min(path.stat().st_size, _MAX_BYTES))
    kit = decode_document(content, _KitFile, version=FORMAT_VERSION, source=path)
    compiled = open_map(folder / MAP_FILE, with_names=False)
    if compiled.graph.content_hash != kit.map_hash:
        raise InputError(
            f"{folder / MAP_FILE} is a different map from the one that {KIT_FILE} was made for. "
            "Copy the whole folder again."
        )
    rows = open_table(folder / TABLE_FILE, Region(compiled.graph, kit.config))
    region = Region(compiled.graph, kit.config, rows)
    return Kit(region, folder / MAP_FILE, compiled.credit, kit.units, kit.calls, kit.cares)
