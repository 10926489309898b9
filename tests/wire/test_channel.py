from hypothesis import given
from hypothesis import strategies as st

from ambuswarm.wire.channel import Channel
from ambuswarm.wire.messages import Close, Relay, Review


@given(st.randoms(), st.integers(1, 20))
def test_each_message_arrives_once_over_a_link_that_loses_repeats_and_reorders(random, count):
    ends = {name: Channel(name, 1, name) for name in "AB"}
    under_way, arrived = [], []
    for step in range(3000):
        now_s = step / 50
        if step < count:
            ends["A"].send("B", "B", Close(str(step)))
        for end in ends.values():
            for send in end.flush(now_s):
                under_way += [send] * (random.choice([0, 1, 2]) if step < 200 else 1)
        if under_way:
            send = under_way.pop(random.randrange(len(under_way)))
            arrived += ends[send.to].receive(send.packet, now_s)[0]
        elif step >= count and ends["A"].is_drained:
            break
    assert sorted(int(message.call) for message in arrived) == list(range(count))
    assert ends["A"].is_drained


def test_a_silent_peer_is_given_up_and_its_messages_come_back():
    channel = Channel("A", 1, "A")
    channel.send("B", "B", Close("call"))
    now_s = 0
    while not channel.silent_peers(now_s):
        channel.flush(now_s)
        now_s = channel.alarm_s
    assert 3 <= now_s < 10
    assert channel.abandon("B") == [Close("call")]
    assert channel.is_drained


def test_an_acknowledgement_for_an_earlier_incarnation_counts_for_nothing():
    old, new, peer = Channel("A", 1, "A"), Channel("A", 2, "A"), Channel("B", 1, "B")
    for channel in (old, new):
        channel.send("B", "B", Close("call"))
    new.flush(0)
    peer.receive(old.flush(0)[0].packet, 0)
    new.receive(peer.flush(1)[0].packet, 1)
    assert not new.is_drained


def test_a_dead_link_just_after_a_restart_is_checked_and_not_believed():
    channel = Channel("A", 1, "A")

    def hear(incarnation, now_s):
        peer = Channel("B", incarnation, "B")
        peer.send("A", "A", Close("call"), reliable=False)
        channel.receive(peer.flush(now_s)[0].packet, now_s)

    hear(1, 0)
    assert channel.hear_link_down("B", 1)
    hear(2, 10)
    assert not channel.hear_link_down("B", 11)
    now_s = 11
    while not channel.silent_peers(now_s):  # the new process has died too
        channel.flush(now_s)
        now_s = channel.alarm_s
    assert 14 <= now_s < 21
    assert channel.hear_link_down("B", now_s + 1)


def test_a_review_is_sent_another_way_only_if_it_has_not_gone_out():
    """Or else each link that changed would copy it, and a healing fleet would be flooded."""
    channel = Channel("A", 1, "A")
    sent, unsent = (Relay("C", 0, (), ("A",), 0, Review(call)) for call in ("sent", "unsent"))
    for message in (sent, Close("call")):
        channel.send("B", "B", message)
    channel.flush(0)
    channel.send("B", "B", unsent)
    assert channel.abandon("B") == [Close("call"), unsent]


def test_a_lost_lazy_packet_is_repeated_as_soon_as_a_later_one_is_acknowledged():
    channel, peer = Channel("A", 1, "A"), Channel("B", 1, "B")

    def exchange(now_s):
        channel.send("B", "B", Close("prompt"))
        peer.receive(channel.flush(now_s)[0].packet, now_s)
        channel.receive(peer.flush(now_s + 0.05)[0].packet, now_s + 0.05)

    for now_s in range(30):
        exchange(now_s)
    channel.send("B", "B", Close("lost"), may_ack_late=True)
    assert channel.flush(30)[0].packet.is_lazy
    assert channel.flush(60) == []
    exchange(61)
    assert [send.packet.messages for send in channel.flush(62)] == [(Close("lost"),)]
