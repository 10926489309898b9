"""Frames: what one ZeroMQ message holds, as msgpack, and every check on one that comes in."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct, inspect

from ..core.calls import Count, Name, Seconds, Vertex
from ..core.graph import RoadGraph
from .clock import Reading
from .messages import (
    BROKER,
    PROTOCOL_VERSION,
    Address,
    Hello,
    Join,
    Packet,
    Part,
    PositionReport,
    Reports,
    Tagged,
    Welcome,
)

MAX_FRAME_BYTES = 2**20

_MAP_HASH_BYTES = 8


class TimeRequest(Tagged, frozen=True, tag="Knock"):
    """A unit asks the broker the time, and leaves its counters."""

    address: Address
    briefing_mark: Count
    is_resting: bool  # it has had nothing to do for a moment, and plans nothing soon
    sent_s: Seconds  # on the unit's own monotonic clock
    counters: Annotated[dict[Name, Count], Meta(max_length=64)]


class TimeReply(Tagged, frozen=True, tag="Answer"):
    """To a `TimeRequest`. The time is in the frame, as in all of the broker's."""

    sent_s: Seconds


class KeyList(Tagged, frozen=True):
    """The operator's signed allow-list, for a peer that has an older one."""

    signed: bytes


Note = TimeRequest | TimeReply | KeyList


class Frame(Part, frozen=True):
    """The version comes first in every version."""

    version: Count
    map_hash: bytes
    sender: Name
    to: Name
    run: Annotated[str, Meta(max_length=128)]  # empty until the sender has heard the broker
    keys_edition: Count  # of the sender's allow-list; 0 without keys
    clock: Reading | None  # the broker's
    packet: Packet | None
    note: Note | None


class _AnyVersion(Struct, array_like=True):
    version: Count


class BadFrame(ValueError):
    """`reason` is the name under which it is counted."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class Codec:
    def __init__(self, graph: RoadGraph) -> None:
        self.map_hash = bytes.fromhex(graph.content_hash)[:_MAP_HASH_BYTES]
        self._vertex_count = graph.vertex_count
        self._encoder = msgspec.msgpack.Encoder(enc_hook=_plain_number)
        self._decoder = msgspec.msgpack.Decoder(Frame)
        self._highest_vertex = _vertex_finder(inspect.type_info(Packet)) or _no_vertex

    def encode(self, frame: Frame) -> bytes:
        data = self._encoder.encode(frame)
        _check_size(len(data))
        return data

    def decode(self, data: bytes | memoryview) -> Frame:
        """Raises BadFrame, and nothing else, whatever the bytes are."""
        _check_size(len(data))
        try:
            frame = self._decoder.decode(data)
        except (ValueError, RecursionError) as error:
            _check_version(_version_of(data))
            raise BadFrame("malformed", f"it is malformed ({str(error)[:200]}).") from error
        _check_version(frame.version)
        is_only_keys = isinstance(frame.note, KeyList) and not (frame.packet or frame.clock)
        if frame.map_hash != self.map_hash and not is_only_keys:  # the operator has no map
            raise BadFrame(
                "wrong_map",
                f"{frame.sender} has a different map ({frame.map_hash[:_MAP_HASH_BYTES].hex()}) "
                f"from {frame.to} ({self.map_hash.hex()}). Give both the same compiled map.",
            )
        for name in _speakers(frame):
            if name != frame.sender:
                raise BadFrame("wrong_sender", f"{frame.sender} claims to be {name}.")
        if frame.packet and (vertex := self._highest_vertex(frame.packet)) >= self._vertex_count:
            raise BadFrame(
                "malformed", f"{frame.sender} names vertex {vertex}, which is not on the map."
            )
        return frame


def _speakers(frame: Frame) -> Iterator[str]:
    """Whom the frame speaks for in the first person."""
    if frame.clock or isinstance(frame.note, TimeReply):
        yield BROKER
    if frame.packet is None:
        return
    yield frame.packet.sender
    for message in frame.packet.messages:
        if isinstance(message, Hello | Join):
            yield message.site.unit
        elif isinstance(message, Welcome):
            yield BROKER
        elif isinstance(message, Reports):
            for _, report in message.numbered:
                yield report.point.unit if isinstance(report, PositionReport) else report.host


def _plain_number(value: Any) -> Any:
    """A NumPy scalar is sent as the number that it is."""
    return value.item()


def _check_size(size_bytes: int) -> None:
    if size_bytes > MAX_FRAME_BYTES:
        raise BadFrame(
            "oversized", f"it has {size_bytes:,} bytes, and the limit is {MAX_FRAME_BYTES:,}."
        )


def _version_of(data: bytes | memoryview) -> int | None:
    try:
        return msgspec.msgpack.decode(data, type=_AnyVersion).version
    except (ValueError, RecursionError):
        return None


def _check_version(version: int | None) -> None:
    if version not in (None, PROTOCOL_VERSION):
        raise BadFrame(
            "wrong_version",
            f"it is in protocol version {version}, not {PROTOCOL_VERSION}. "
            "Run the same release of ambuswarm on every machine.",
        )


_Finder = Callable[[Any], int]
_VERTEX = inspect.type_info(Vertex)


def _no_vertex(_: object) -> int:
    return -1


def _vertex_finder(kind: inspect.Type) -> _Finder | None:
    """A function that gives the highest vertex in a value of this type, if it can hold any.

    It is built from the types, so that no new field can be forgotten.
    """
    match kind:
        case inspect.IntType() if kind == _VERTEX:
            return int
        case inspect.StructType(fields=fields):
            return _in_row([field.type for field in fields], msgspec.structs.astuple)
        case inspect.TupleType(item_types=items):
            return _in_row(list(items), tuple)
        case inspect.CollectionType(item_type=item):
            return _in_each(_vertex_finder(item), iter)
        case inspect.DictType(key_type=key, value_type=value):
            return _in_each(_in_row([key, value], tuple), dict.items)
        case inspect.UnionType(types=options):
            return _in_union(options)
    return None


def _in_each(find: _Finder | None, items: Callable[[Any], Iterable[Any]]) -> _Finder | None:
    return (lambda value: max(map(find, items(value)), default=-1)) if find else None


def _in_row(kinds: list[inspect.Type], as_row: Callable[[Any], tuple[Any, ...]]) -> _Finder | None:
    finders = [(index, find) for index, kind in enumerate(kinds) if (find := _vertex_finder(kind))]

    def highest(value: Any) -> int:
        row = as_row(value)
        return max([find(row[index]) for index, find in finders])

    return highest if finders else None


def _in_union(options: tuple[inspect.Type, ...]) -> _Finder | None:
    finders = {_class_of(option): find for option in options if (find := _vertex_finder(option))}
    return (lambda value: finders.get(type(value), _no_vertex)(value)) if finders else None


def _class_of(kind: inspect.Type) -> type:
    if isinstance(kind, inspect.StructType):
        return kind.cls
    classes = {inspect.IntType: int, inspect.DictType: dict, inspect.ListType: list}
    return classes.get(type(kind), tuple)
