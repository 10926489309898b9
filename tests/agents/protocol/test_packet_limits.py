"""Messages that are passed on or repeated come to an end."""

from ambuswarm.agents.protocol.auction.auctioneer import Auctioneer
from ambuswarm.core.recovery import Claim
from ambuswarm.wire.messages import BROKER, Hop, Interest, Interests, Relay, Reminder, Review
from support.swarms import orders, parked_rules, swarm_on
from support.towns import call_at, line


def test_an_offer_does_not_go_round_between_two_units_that_each_gave_the_call_to_the_other():
    graph = line(21)
    swarm = swarm_on(graph, [0, 20], rules=parked_rules())
    for unit, other in [("U00", "U01"), ("U01", "U00")]:
        held_calls = swarm.agents[unit]._held_calls
        held_calls.add(call_at(graph, "c", 5))
        held_calls.yield_to("c", Claim(other, 0.0))
    held_calls.consider(Review("c"))
    swarm.network.give(swarm.network.nodes["U01"])
    packets = swarm.network.packets
    swarm.run_for(5)
    assert swarm.network.packets - packets < 50


def test_a_review_for_a_host_that_has_gone_crosses_at_most_16_links():
    swarm, senders = swarm_on(line(30), range(30), rules=parked_rules()), set()

    def note(node, send):
        if any(isinstance(message, Relay) for message in send.packet.messages):
            senders.add(node.name)

    swarm.network.on_send = note
    swarm.agents["U00"]._relayer.send("gone", 29, (), Review("c"))
    swarm.network.give(swarm.network.nodes["U00"])
    swarm.run_for(5)
    assert len(senders) == 16


def test_a_unit_passes_a_reminder_to_at_most_16_others():
    swarm = swarm_on(line(3), [0], rules=parked_rules())
    unheard = tuple(Hop(f"V{index}", f"V{index}") for index in range(40))
    agent = swarm.agents["U00"]
    agent._custodian.hear_reminder(BROKER, Reminder((BROKER, 1, 1), (), (), unheard))
    told = {send.to for send in agent.context.channel.flush(swarm.network.now_s)}
    assert len(told - {BROKER}) == 16


def test_a_call_that_has_a_unit_soon_stops_repeating_an_auction_that_fails(monkeypatch):
    graph, decide, auctions = line(21), Auctioneer._decide, []

    def fail(auctioneer, bidder):
        bidder.is_complete = False
        auctions.append(bidder.call.id)
        decide(auctioneer, bidder)

    monkeypatch.setattr(Auctioneer, "_decide", fail)
    swarm = swarm_on(graph, [0], rules=parked_rules())
    swarm.submit(call_at(graph, "c", 20, swarm.network.now_s, priority=1))
    swarm.run_for(120)
    assert orders(swarm) == {"U00": "c"}
    assert 4 < len(auctions) <= 12


def test_a_unit_that_learns_of_one_more_call_offers_itself_only_to_that_one():
    graph, offered = line(21), []
    swarm = swarm_on(graph, [0, 20], rules=parked_rules(), settle_s=3)
    sender = swarm.agents["U00"]

    def note(node, send):
        reviews = [getattr(message, "message", None) for message in send.packet.messages]
        offered.extend(r.call for r in reviews if isinstance(r, Review) and node.name == "U01")

    swarm.network.on_send = note
    for name in "abc":
        interest = Interest(sender._orders.terms_of(call_at(graph, name, 5)), 600, "U00", 0, ())
        sender.context.channel.send("U01", "U01", Interests((interest,)))
        swarm.network.give(swarm.network.nodes["U00"])
        swarm.run_for(0.5)
    assert offered == ["a", "b", "c"]
