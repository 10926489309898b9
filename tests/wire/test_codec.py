import msgpack
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from msgspec import inspect, structs

from ambuswarm.wire import messages as wire
from ambuswarm.wire.clock import Reading
from ambuswarm.wire.codec import MAX_FRAME_BYTES, BadFrame, Codec, Frame, KeyList
from ambuswarm.wire.messages import BROKER, PROTOCOL_VERSION
from ambuswarm.wire.packet import Message, Packet
from support.towns import call_at, line

GRAPH = line(10)
CODEC = Codec(GRAPH)
MESSAGE_TYPES = inspect.type_info(Message).types
quick = settings(max_examples=10, suppress_health_check=list(HealthCheck))


class OnMap(int):
    """Marks the numbers that were drawn as vertices."""


def values_of(kind):
    """Every value that the type allows, except that all names are the broker's."""
    if isinstance(kind, inspect.StructType):
        return st.builds(kind.cls, *(values_of(field.type) for field in kind.fields))
    if isinstance(kind, inspect.UnionType):
        return st.one_of(*map(values_of, kind.types))
    if isinstance(kind, inspect.TupleType):
        return st.tuples(*map(values_of, kind.item_types))
    if isinstance(kind, inspect.VarTupleType):
        return st.lists(values_of(kind.item_type), max_size=2).map(tuple)
    if isinstance(kind, inspect.DictType):
        return st.dictionaries(values_of(kind.key_type), values_of(kind.value_type), max_size=2)
    return scalars_of(kind)


def scalars_of(kind):
    match kind:
        case inspect.IntType(lt=2147483648):
            return st.integers(0, GRAPH.vertex_count - 1).map(OnMap)
        case inspect.IntType():
            return st.integers(kind.ge, kind.le)
        case inspect.FloatType():
            return st.floats(kind.ge, kind.le)
        case inspect.StrType():
            return st.just(BROKER) if kind.min_length else st.text("aé☃", max_size=8)
        case inspect.BoolType():
            return st.booleans()
        case inspect.EnumType():
            return st.sampled_from(kind.cls)
        case inspect.LiteralType():
            return st.sampled_from(kind.values)
    assert isinstance(kind, inspect.NoneType)
    return st.none()


def with_vertices(value, replace):
    if isinstance(value, OnMap):
        return replace(int(value))
    if hasattr(value, "__struct_fields__"):
        return type(value)(*with_vertices(structs.astuple(value), replace))
    if isinstance(value, dict):
        return dict(with_vertices(tuple(value.items()), replace))
    return tuple(with_vertices(v, replace) for v in value) if isinstance(value, tuple) else value


def frame_of(*messages, sender=BROKER, **changes):
    packet = Packet(sender, 1, "127.0.0.1:1", 1, (), messages)
    frame = Frame(PROTOCOL_VERSION, CODEC.map_hash, sender, "A", "run", 0, None, packet, None)
    return structs.replace(frame, **changes)


def refusal(data):
    with pytest.raises(BadFrame) as caught:
        CODEC.decode(data)
    return caught.value


@pytest.mark.parametrize("kind", MESSAGE_TYPES, ids=lambda kind: kind.cls.__name__)
@quick
@given(data=st.data())
def test_a_message_arrives_whole_unless_any_one_vertex_is_off_the_map(kind, data):
    message, vertices = data.draw(values_of(kind)), []
    frame = frame_of(with_vertices(message, lambda vertex: vertices.append(vertex) or vertex))
    encoded = CODEC.encode(frame)
    assert CODEC.decode(encoded) == frame
    assert CODEC.decode(msgpack.packb(msgpack.unpackb(encoded))) == frame  # plain msgpack
    for wrong in range(len(vertices)):
        spoilt = iter([*vertices[:wrong], GRAPH.vertex_count, *vertices[wrong + 1 :]])
        bad = frame_of(with_vertices(message, lambda _, spoilt=spoilt: next(spoilt)))
        assert "vertex 10, which is not on the map" in str(refusal(CODEC.encode(bad)))


@given(st.binary(max_size=64))
def test_noise_is_refused(data):
    assert refusal(data).reason in ("malformed", "wrong_version")


@settings(max_examples=200)
@given(st.integers(0, 200), st.integers(0, 3), st.binary(max_size=3))
def test_a_damaged_frame_is_refused_or_is_valid(start, length, patch):
    data = CODEC.encode(frame_of(wire.IncomingCall(call_at(GRAPH, "c", 3)), wire.Close("d")))
    start %= len(data)
    try:
        frame = CODEC.decode(data[:start] + patch + data[start + length :])
    except BadFrame as error:
        assert error.reason in ("malformed", "wrong_version", "wrong_map", "wrong_sender")  # noqa: PT017
    else:
        assert CODEC.decode(CODEC.encode(frame)) == frame


def test_every_truncation_is_refused():
    data = CODEC.encode(frame_of(wire.IncomingCall(call_at(GRAPH, "c", 3))))
    assert {refusal(data[:end]).reason for end in range(len(data))} == {"malformed"}


@pytest.mark.parametrize("change", [{"lat": float("nan")}, {"priority": 0}, {"vertex": -1}])
def test_values_out_of_range_are_refused(change):
    call = structs.replace(call_at(GRAPH, "c", 3), **change)
    assert refusal(CODEC.encode(frame_of(wire.IncomingCall(call)))).reason == "malformed"


@pytest.mark.parametrize("tail", [b"\x91" * 500_000, b"\xdd\xff\xff\xff\xff"])
def test_endless_nesting_and_false_lengths_are_refused(tail):
    good = CODEC.encode(frame_of())
    assert refusal(bytes([good[0] + 1]) + good[1:] + tail).reason == "malformed"


def test_another_version_is_named_whatever_follows_it():
    for data in (CODEC.encode(frame_of(version=99)), msgpack.packb([99, {"new": "layout"}])):
        assert refusal(data).reason == "wrong_version"
        assert f"version 99, not {PROTOCOL_VERSION - 1} and {PROTOCOL_VERSION}" in str(
            refusal(data)
        )


def test_another_map_is_named():
    other = Codec(line(10, step_s=61))
    error = refusal(other.encode(frame_of(map_hash=other.map_hash, sender="B")))
    assert error.reason == "wrong_map"
    assert "B has a different map" in str(error)


def test_an_allow_list_needs_no_map():
    frame = frame_of(map_hash=b"", packet=None, note=KeyList(b"signed"))
    assert CODEC.decode(CODEC.encode(frame)) == frame
    with_packet = frame_of(wire.Close("c"), map_hash=b"", note=KeyList(b"signed"))
    assert refusal(CODEC.encode(with_packet)).reason == "wrong_map"


def test_the_size_limit_holds_both_ways():
    with pytest.raises(BadFrame, match="limit"):
        CODEC.encode(frame_of(note=KeyList(bytes(MAX_FRAME_BYTES))))
    assert refusal(bytes(MAX_FRAME_BYTES + 1)).reason == "oversized"


def test_nobody_speaks_for_another():
    site = wire.PeerInfo("C", (1, 1), "127.0.0.1:1", 0, 0)
    for frame in (
        frame_of(wire.Join(site), sender="B"),
        frame_of(wire.Welcome(None), sender="B"),
        frame_of(sender="B", clock=Reading("run", 1.0, 0.0, 0.0)),
        structs.replace(frame_of(sender="C"), sender="B"),
    ):
        assert refusal(CODEC.encode(frame)).reason == "wrong_sender"


def test_numpy_numbers_travel_as_plain_ones():
    call = call_at(GRAPH, "c", 3)
    sent = structs.replace(call, vertex=np.int32(3), lon=np.float64(call.lon))
    assert CODEC.decode(CODEC.encode(frame_of(wire.IncomingCall(sent)))) == frame_of(
        wire.IncomingCall(call)
    )
