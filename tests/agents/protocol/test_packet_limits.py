"""Messages that are passed on or repeated come to an end."""

from collections import Counter

from ambuswarm.agents.protocol.auction.auctioneer import Auctioneer
from ambuswarm.agents.protocol.links.greetings import Delivery
from ambuswarm.core.recovery import Claim
from ambuswarm.core.rules import Service
from ambuswarm.wire import messages as wire
from ambuswarm.wire.messages import BROKER, Hop, Interest, Interests, Relay, Reminder, Review
from support.swarms import call_now, orders, parked_rules, swarm_on
from support.towns import call_at, line


def note_sent(swarm, sender, kind):
    """Returns the messages of one kind that a process sends from now on, as the run goes."""
    sent = []

    def note(node, send):
        if node.name == sender:
            sent.extend((send.to, m) for m in send.packet.messages if isinstance(m, kind))

    swarm.network.on_send = note
    return sent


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
    assert 4 < len(auctions) <= 8


def test_a_unit_that_learns_of_one_more_call_offers_itself_only_to_that_one():
    graph = line(21)
    swarm = swarm_on(graph, [0, 20], rules=parked_rules(), settle_s=3)
    sender, sent = swarm.agents["U00"], note_sent(swarm, "U01", Relay)
    for name in "abc":
        interest = Interest(sender._orders.terms_of(call_at(graph, name, 5)), 600, "U00", 0, ())
        sender.context.channel.send("U01", "U01", Interests((interest,)))
        swarm.network.give(swarm.network.nodes["U00"])
        swarm.run_for(0.5)
    offered = [relay.message.call for _, relay in sent if isinstance(relay.message, Review)]
    assert offered == ["a", "b", "c"]


def test_claims_that_are_confirmed_together_share_a_reminder_and_16_units_to_pass_it_on():
    graph = line(41)
    swarm = swarm_on(graph, range(1, 41), rules=parked_rules(Service(turnout_s=900)))
    for name, vertex in [("a", 1), ("b", 20), ("c", 40)]:
        call_now(swarm, name, vertex)
    swarm.crash("U10")
    swarm.run_for(10)
    for known in swarm.intake.follow_up.recovery.requests.values():
        swarm.intake.follow_up.recovery.orphan(
            known.call, "U10", swarm.network.now_s, is_dead=False
        )
    swarm.poke_broker()
    swarm.run_for(130)
    sent = note_sent(swarm, BROKER, Reminder)
    swarm.run_for(32)
    (reminder,) = {reminder for _, reminder in sent}
    assert sorted(covered.call for covered in reminder.covered) == ["a", "b", "c"]
    assert len({to for to, _ in sent} - {"U10"}) == 16


def test_greetings_to_a_unit_that_does_not_answer_do_not_pile_up():
    swarm = swarm_on(line(3), [0, 1, 2], rules=parked_rules())
    overlay, site = swarm.agents["U00"].overlay, swarm.agents["U02"].overlay.site
    swarm.crash("U02", is_silent=True)
    sent = note_sent(swarm, "U00", wire.Hello)
    overlay.greet(site, Delivery.PROMPT)
    swarm.network.give(swarm.network.nodes["U00"])
    swarm.run_for(20)
    assert list(overlay.former_peers.lost) == ["U02"]
    assert len({hello.edition for to, hello in sent if to == "U02"}) == 1


def test_a_patient_that_one_auction_displaces_twice_asks_each_unit_once():
    graph = line(41)
    swarm = swarm_on(graph, [0, 20, 30], rules=parked_rules(Service(turnout_s=900)))
    call_now(swarm, "c", 19)
    host, sent = swarm.agents["U00"], note_sent(swarm, "U01", Relay)
    call = call_at(graph, "new", 18, swarm.network.now_s)
    stamp = swarm.agents["U01"]._orders.stamp
    step = wire.Step(call, "U01", stamp, near=20, route=(), travel_ms=0, displaces="c")
    for number in (1, 2):
        bid = wire.Bid(
            request=("U00", 9, number),
            auction=("U00", 9, 0),
            price=number * 10**9,
            best_saving=0,
            chain=(step,),
            vacated=None,
            interest=Interest(host._orders.terms_of(call), 600, "U00", 0, ()),
            offers=(),
            prices={},
            most_offers=32,
        )
        host._relayer.send("U01", 20, (), bid)
        swarm.network.give(swarm.network.nodes["U00"])
        swarm.run_for(1)
    results = [relay.message for _, relay in sent if isinstance(relay.message, wire.BidResult)]
    assert [result.chain[-1].unit for result in results] == ["U02", "U02"]
    asked = Counter(relay.to for _, relay in sent if isinstance(relay.message, wire.Ask))
    assert asked == {"U00": 1, "U02": 1}
