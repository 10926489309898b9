"""This release against a stand-in for the next, on real sockets."""

from contextlib import closing

import msgpack
import pytest
from msgspec import Struct, structs

from ambuswarm.agents.shell import process
from ambuswarm.broker import shell
from ambuswarm.console.views import unit_view
from ambuswarm.runtime.addresses import Endpoint
from ambuswarm.wire import messages as wire
from ambuswarm.wire.codec import BadFrame, Codec, Frame
from ambuswarm.wire.messages import PROTOCOL_VERSION
from ambuswarm.wire.packet import Packet
from support.live import Node, agent_shell, broker_shell, kit_on, until
from support.towns import call_at, line

GRAPH = line(10, step_s=5)
NEXT = PROTOCOL_VERSION + 1


def with_more(value):
    """As plain values, with one more field in every part and a new message in every packet."""
    if isinstance(value, Struct) and value.__struct_config__.array_like:
        fields = {name: with_more(item) for name, item in structs.asdict(value).items()}
        if isinstance(value, Packet):
            fields["messages"].insert(0, ["Forecast", {"rain": [1.5]}])
        tag = value.__struct_config__.tag
        return [*([tag] if tag else []), *fields.values(), {"added": [1]}]
    return list(map(with_more, value)) if isinstance(value, tuple | list) else value


class NextCodec(Codec):
    versions = range(PROTOCOL_VERSION, NEXT + 1)

    def encode(self, frame):
        data = self._encoder.encode(with_more(frame))
        return data if frame.version == PROTOCOL_VERSION else msgpack.packb([NEXT, data])

    def decode(self, data, *more):
        """Its own version has another layout altogether."""
        version, body, *_ = msgpack.unpackb(data, strict_map_key=False)
        return super().decode(body if version == NEXT else data, *more)


class CodecAfterNext(Codec):
    versions = range(NEXT, NEXT + 2)


@pytest.mark.parametrize("broker_codec", [Codec, NextCodec])
async def test_a_half_upgraded_fleet_serves_its_calls(tmp_path, monkeypatch, broker_codec):
    kit, codecs = kit_on(GRAPH, [0, 9]), iter([Codec, NextCodec])
    monkeypatch.setattr(shell, "Codec", broker_codec)
    monkeypatch.setattr(process, "Codec", lambda graph: next(codecs)(graph))
    async with (
        broker_shell(kit, tmp_path / "broker", speed=50) as broker,
        agent_shell(kit.region, kit.units[0], broker.address, tmp_path / "old") as (old, _),
        agent_shell(kit.region, kit.units[1], broker.address, tmp_path / "new") as (new, _),
    ):
        await until(lambda: all(hasattr(u, "brain") and u.brain.neighbours for u in (old, new)))
        for name in "ab":  # at one place, so one of them has to cross between the releases
            broker.intake.submit(call_at(GRAPH, name, 1, broker.clock.now_s(), on_scene_s=1e6))
            broker.commit()
        await until(lambda: broker.intake.state.served == 2)
        agreed = [unit_view(broker, spec.id).protocol for spec in kit.units]
    assert agreed == [PROTOCOL_VERSION, broker_codec.versions[-1]]
    assert old._counters.counts["dropped_unknown_kind"]
    for counts in (old._counters.counts, new._counters.counts, broker.counters.counts):
        assert not {"dropped_malformed", "refused_by_peers"} & set(counts)


async def test_a_one_way_link_agrees_and_falls_back_when_its_peer_is_rolled_back():
    with closing(Node("A", codec=NextCodec)) as a:
        with closing(Node("B", codec=NextCodec)) as b:
            a.transport.watch({"B": b.address})
            a.send("B", b.address, 1)
            await until(lambda: a.transport.version_with("B") == NEXT)
            a.send("B", b.address, 2)
            await until(lambda: b.numbers == [1, 2])
        await until(lambda: a.events)
        with closing(Node("B", Endpoint.parse(b.address))) as b:
            a.send("B", b.address, 3)
            await until(lambda: b.numbers == [3])
    assert not a.refusals


async def test_a_release_that_was_skipped_is_refused_and_the_older_side_is_named():
    with closing(Node("A")) as a, closing(Node("B", codec=CodecAfterNext)) as b:
        a.send("B", b.address)
        b.send("A", a.address)
        await until(lambda: a.refusals and b.refusals)
    for _, reason, why in a.refusals + b.refusals:
        assert (reason, why.partition(". ")[2]) == (
            "wrong_version",
            "Upgrade A, one release at a time.",
        )
    assert a.numbers == b.numbers == []


def plain_frame(*messages, note=None, version=PROTOCOL_VERSION):
    codec = Codec(GRAPH)
    packet = Packet("B", 1, "127.0.0.1:1", 5, ((1, 2),), messages)
    return codec.encode(Frame(version, codec.map_hash, "B", "A", "run", 0, None, packet, note))


def test_only_what_holds_an_unknown_kind_is_left_out():
    relay = wire.Relay("A", 0, (), ("B",), 0, wire.Review("c"))
    data = plain_frame(
        wire.Close("a"), structs.replace(relay, message=["Haggle", 1]), relay, note=["Gossip"]
    )
    unknown = []
    frame = Codec(GRAPH).decode(data, unknown.append)
    assert frame == Codec(GRAPH).decode(plain_frame(wire.Close("a"), relay))
    assert unknown == ["Haggle", "Gossip"]


def test_an_unknown_kind_excuses_no_other_fault():
    for wrong in (["Close", 5], wire.Relay("A", 99, (), ("B",), 0, wire.Review("c")), [7], []):
        with pytest.raises(BadFrame) as caught:
            Codec(GRAPH).decode(plain_frame(["Forecast"], wrong))
        assert caught.value.reason == "malformed"


def test_version_1_is_told_the_upgrade_step():
    with pytest.raises(BadFrame, match=r"B speaks protocol version 1, .* stop every process"):
        Codec(GRAPH).decode(plain_frame(version=1))


def test_a_unit_of_the_last_release_gets_the_added_notes_in_its_one_text():
    note = wire.Note("n", "desk", "DANGER", 0)
    details = wire.CallDetails("c", "1 High St", "x" * wire.MAX_NOTES_LENGTH, (note,))
    codec, packet = Codec(GRAPH), Packet("broker", 1, "127.0.0.1:1", 5, (), (details,))
    old, new = (
        codec.decode(
            codec.encode(Frame(v, codec.map_hash, "broker", "A", "", 0, None, packet, None))
        )
        for v in (2, 3)
    )
    assert old.packet.messages[0].notes.endswith("x\nDANGER")
    assert new.packet == packet
