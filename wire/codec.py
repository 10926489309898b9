"""Frames: what one ZeroMQ message holds, as msgpack, and every check on one that comes in.

A frame that is malformed, too large, of an unknown version, for another map, or that speaks for
another process is dropped, counted and logged.
"""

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
    BROKER_NAMES,
    Address,
    Assign,
    AuctionReport,
    CallDetails,
    Direction,
    Hello,
    Join,
    Part,
    PositionReport,
    Report,
    Reports,
    Tagged,
    Welcome,
)
from .packet import Packet
from .version_2 import to_version_2
from .versions import VERSIONS, why_refused, without_unknown_kinds

MAX_FRAME_BYTES = 2**20

_MAP_HASH_BYTES = 8


class TimeRequest(Tagged, frozen=True, tag="Knock"):
    """A unit asks the broker the time, and says how it is."""

    address: Address
    config_checksum: Count
    is_resting: bool  # it has had nothing to do for a moment, and plans nothing soon
    sent_s: Seconds  # on the unit's own monotonic clock
    counters: Annotated[dict[Name, Count], Meta(max_length=256)]
    alarms: Annotated[tuple[Name, ...], Meta(max_length=64)] = ()
    release: Annotated[str, Meta(max_length=128)] = ""


class TimeReply(Tagged, frozen=True, tag="Answer"):
    """To a `TimeRequest`. The time is in the frame, as in all of the broker's."""

    sent_s: Seconds


class KeyList(Tagged, frozen=True):
    """The operator's signed allow-list, for a peer that has an older one."""

    signed: bytes


Note = TimeRequest | TimeReply | KeyList


class Frame(Part, frozen=True):
    """The first four fields are the same in every version."""

    version: Count  # that this frame is written in
    map_hash: bytes
    sender: Name
    to: Name
    run: Annotated[str, Meta(max_length=128)]  # empty until the sender has heard the broker
    keys_edition: Count  # of the sender's allow-list; 0 without keys
    clock: Reading | None  # the broker's
    packet: Packet | None
    note: Note | None
    newest_version: Count = 0  # that the sender speaks


class _AnyVersion(Struct, array_like=True):
    version: Count
    map_hash: Any = None
    sender: Any = None
    to: Any = None


class BadFrame(ValueError):
    """`reason` is the name under which it is counted."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason


class Codec:
    """A release that changes a message converts it here, by the frame's `version`."""

    versions = VERSIONS

    def __init__(self, graph: RoadGraph) -> None:
        self.map_hash = bytes.fromhex(graph.content_hash)[:_MAP_HASH_BYTES]
        self._vertex_count = graph.vertex_count
        self._encoder = msgspec.msgpack.Encoder(enc_hook=_plain_number)
        self._decoder = msgspec.msgpack.Decoder(Frame)
        self._highest_vertex = _vertex_finder(inspect.type_info(Packet), {}) or _no_vertex

    def encode(self, frame: Frame) -> bytes:
        if frame.version == 2 and frame.packet:
            frame = msgspec.structs.replace(frame, packet=to_version_2(frame.packet))
        data = self._encoder.encode(frame)
        check_size(len(data))
        return data

    def decode(
        self, data: bytes | memoryview, on_unknown: Callable[[str], None] = lambda _: None
    ) -> Frame:
        """Raises BadFrame, and nothing else, whatever the bytes are.

        A message of an unknown kind is left out, and `on_unknown` is told its tag.
        """
        check_size(len(data))
        try:
            frame = self._parse(data, on_unknown)
            self._check(frame)
        except BadFrame:
            raise
        except (ValueError, TypeError, RecursionError) as error:
            raise BadFrame("malformed", f"it is malformed ({str(error)[:200]}).") from error
        return frame

    def _parse(self, data: bytes | memoryview, on_unknown: Callable[[str], None]) -> Frame:
        try:
            frame = self._decoder.decode(data)
        except ValueError:
            self._check_version(msgspec.msgpack.decode(data, type=_AnyVersion))
            plain = without_unknown_kinds(msgspec.msgpack.decode(data), _FRAME, on_unknown)
            return self._decoder.decode(self._encoder.encode(plain))
        self._check_version(frame)
        return frame

    def _check_version(self, frame: Frame | _AnyVersion) -> None:
        if frame.version not in self.versions:
            sender = frame.sender[:128] if isinstance(frame.sender, str) else "its sender"
            to = frame.to[:128] if isinstance(frame.to, str) else "this process"
            raise BadFrame("wrong_version", why_refused(sender, frame.version, to, self.versions))

    def _check(self, frame: Frame) -> None:
        is_only_keys = isinstance(frame.note, KeyList) and not (frame.packet or frame.clock)
        if frame.map_hash != self.map_hash and not is_only_keys:  # the operator has no map
            raise BadFrame(
                "wrong_map",
                f"{frame.sender} has a different map ({frame.map_hash[:_MAP_HASH_BYTES].hex()}) "
                f"from {frame.to} ({self.map_hash.hex()}). Give both the same compiled map.",
            )
        for speaker, name in _claims(frame):
            if name != speaker:
                raise BadFrame("wrong_sender", f"{speaker} claims to be {name}.")
        if frame.packet and (vertex := self._highest_vertex(frame.packet)) >= self._vertex_count:
            raise BadFrame(
                "malformed", f"{frame.sender} names vertex {vertex}, which is not on the map."
            )


def _claims(frame: Frame) -> Iterator[tuple[str, str]]:
    """The names that a packet claims as its sender. A relay is trusted for what it carries."""
    packet = frame.packet
    if frame.clock or isinstance(frame.note, TimeReply):
        yield frame.sender, _as_broker(frame.sender)
    if packet is None:
        return
    relays = packet.detour.behind if packet.detour else ()
    yield frame.sender, relays[-1].name if relays else packet.sender
    for message in packet.messages:
        if isinstance(message, Hello | Join):
            yield packet.sender, message.site.unit
        elif isinstance(message, Welcome | Assign | Direction | CallDetails):
            yield packet.sender, _as_broker(packet.sender)
        elif isinstance(message, Reports):
            for _, report in message.numbered:
                yield (
                    packet.sender,
                    _author_of(report),
                )


def _author_of(report: Report) -> str:
    if isinstance(report, PositionReport):
        return report.point.unit
    return report.host if isinstance(report, AuctionReport) else report.unit


def _as_broker(name: str) -> str:
    return name if name in BROKER_NAMES else BROKER


def _plain_number(value: Any) -> Any:
    """A NumPy scalar is sent as the number that it is."""
    return value.item()


def check_size(size_bytes: int) -> None:
    if size_bytes > MAX_FRAME_BYTES:
        raise BadFrame(
            "oversized", f"it has {size_bytes:,} bytes, and the limit is {MAX_FRAME_BYTES:,}."
        )


_Finder = Callable[[Any], int]
_Finders = dict[type, _Finder | None]
_VERTEX = inspect.type_info(Vertex)
_FRAME = inspect.type_info(Frame)


def _no_vertex(_: object) -> int:
    return -1


def _vertex_finder(kind: inspect.Type, built: _Finders) -> _Finder | None:
    """A function that gives the highest vertex in a value of this type, if it can hold any.

    It is built from the types, so that no new field can be forgotten.
    """
    match kind:
        case inspect.IntType() if kind == _VERTEX:
            return int
        case inspect.StructType(cls=cls, fields=fields):
            if cls not in built:
                built[cls] = lambda value: (built[cls] or _no_vertex)(value)  # it may hold itself
                built[cls] = _in_row([f.type for f in fields], msgspec.structs.astuple, built)
            return built[cls]
        case inspect.TupleType(item_types=items):
            return _in_row(list(items), tuple, built)
        case inspect.CollectionType(item_type=item):
            return _in_each(_vertex_finder(item, built), iter)
        case inspect.DictType(key_type=key, value_type=value):
            return _in_each(_in_row([key, value], tuple, built), dict.items)
        case inspect.UnionType(types=options):
            return _in_union(options, built)
    return None


def _in_each(find: _Finder | None, items: Callable[[Any], Iterable[Any]]) -> _Finder | None:
    return (lambda value: max(map(find, items(value)), default=-1)) if find else None


def _in_row(
    kinds: list[inspect.Type], as_row: Callable[[Any], tuple[Any, ...]], built: _Finders
) -> _Finder | None:
    finders = [(i, find) for i, kind in enumerate(kinds) if (find := _vertex_finder(kind, built))]

    def highest(value: Any) -> int:
        row = as_row(value)
        return max([find(row[index]) for index, find in finders])

    return highest if finders else None


def _in_union(options: tuple[inspect.Type, ...], built: _Finders) -> _Finder | None:
    finders = {_class_of(kind): find for kind in options if (find := _vertex_finder(kind, built))}
    return (lambda value: finders.get(type(value), _no_vertex)(value)) if finders else None


def _class_of(kind: inspect.Type) -> type:
    if isinstance(kind, inspect.StructType):
        return kind.cls
    classes = {inspect.IntType: int, inspect.DictType: dict, inspect.ListType: list}
    return classes.get(type(kind), tuple)
