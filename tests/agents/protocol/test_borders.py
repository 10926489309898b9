"""When a unit tells a neighbour that it seems to have missed someone."""

from ambuswarm.agents.protocol.links.borders import BorderCheck
from ambuswarm.wire.messages import Hello, PeerInfo


def test_a_wrong_border_is_answered_once_for_each_place_of_its_sender():
    borders, own = BorderCheck(lambda _: 440), PeerInfo("U00", (1, 1), "U00", 0, 0)

    def is_answered(vertex, border):
        site = PeerInfo("U01", (1, vertex), "U01", vertex, 9)
        borders.hear(Hello(site, 1, (), (), wants_reply=False, border=border))
        return bool(list(borders.in_doubt(["U01"], own, is_empty=False)))

    assert is_answered(5, 280)
    assert not is_answered(5, 280)
    assert is_answered(6, 280)
    assert not is_answered(7, 440)
