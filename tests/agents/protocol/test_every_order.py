"""Three units, two calls and one crash, in every order. See `support/explorer.py`."""

import os

import pytest
from msgspec import structs

from ambuswarm.agents.protocol.auction.auctioneer import Auctioneer
from ambuswarm.agents.protocol.auction.bid_acceptor import BidAcceptor
from ambuswarm.agents.protocol.auction.bidder import Bidder
from ambuswarm.agents.protocol.auction.held_calls import HeldCalls
from ambuswarm.core.recovery import Recovery
from support.copying import Copier, fingerprint
from support.explorer import Explorer
from support.swarms import parked_rules, swarm_on
from support.towns import call_at, line

ROAD = line(61)
IS_DEEP = bool(os.environ.get("AMBUSWARM_EXPLORE_DEEP"))


def chain():
    """U01 is nearest to both calls, and is best sent to the second."""
    swarm = swarm_on(ROAD, [2, 20, 36], rules=parked_rules())
    now_s = swarm.network.now_s
    return Explorer(swarm, [call_at(ROAD, "old", 27, now_s), call_at(ROAD, "new", 17, now_s)])


def contest():
    """The outer units have patients. Each hosts a call, and both auctions want U01."""
    swarm = swarm_on(ROAD, [10, 16, 22], rules=parked_rules())
    for vertex in (10, 22):
        swarm.submit(call_at(ROAD, f"at {vertex}", vertex, swarm.network.now_s))
    swarm.run_for(5)
    now_s = swarm.network.now_s
    calls = [call_at(ROAD, "minor", 12, now_s, 3, 60), call_at(ROAD, "urgent", 20, now_s, 1, 60)]
    return Explorer(swarm, calls)


def assert_flawless(findings):
    print(f"depth {findings.depth}: {findings.states} states, {findings.fair_runs} fair runs")
    assert findings.flaw is None, "\n".join([*findings.trace, findings.flaw])


def from_each_point(explorer, depth):
    return (explorer.explore(depth, after=after) for after in range(len(explorer.usual_run())))


# The contest runs out of states before the deep search reaches its limit.
@pytest.mark.parametrize(
    ("scene", "quick", "deep", "deepest"), [(chain, 10, 18, 18), (contest, 14, 32, 31)]
)
def test_every_order_with_no_crash(scene, quick, deep, deepest):
    depth = deep if IS_DEEP else quick
    findings = scene().explore(depth, with_crash=False, with_fair_runs=False)
    assert_flawless(findings)
    assert findings.depth == (deepest if IS_DEEP else quick)
    assert findings.messages >= {"Ask", "Offer", "Bid", "BidResult", "Hold", "HoldResult"}


@pytest.mark.parametrize("scene", [chain, contest])
def test_every_order_with_a_crash_from_the_start(scene):
    findings = scene().explore(5 if IS_DEEP else 3)
    assert_flawless(findings)
    assert "Join" in findings.messages  # of a restarted unit


@pytest.mark.parametrize("scene", [chain, contest])
def test_every_order_with_a_crash_from_each_point_of_the_auctions(scene):
    for findings in from_each_point(scene(), 2 if IS_DEEP else 1):
        assert_flawless(findings)


def assert_usual_run_is_flawless(explorer):
    end = len(explorer.usual_run()) - 1
    assert_flawless(explorer.explore(0, after=end))


def first_flaw(explorer, depth):
    return next(findings for findings in from_each_point(explorer, depth) if findings.flaw)


def test_it_finds_a_stale_hold_that_takes_an_urgent_patients_unit(monkeypatch):
    hold = BidAcceptor.hold

    def hold_whatever_the_stamp(acceptor, relay, message):
        last = structs.replace(message.chain[-1], stamp=acceptor._orders.stamp)
        hold(acceptor, relay, structs.replace(message, chain=(*message.chain[:-1], last)))

    monkeypatch.setattr(BidAcceptor, "hold", hold_whatever_the_stamp)
    findings = contest().explore(16, with_crash=False, with_fair_runs=False)
    assert findings.flaw == "displaced: urgent has lost its unit, which now has minor"
    assert findings.trace[-1] == "U01: Hold from U00"
    assert "U01: Hold from U02" in findings.trace


def test_it_finds_a_host_that_lets_go_before_the_result(monkeypatch):
    decide = Auctioneer._decide

    def decide_and_let_go(auctioneer, bidder):
        decide(auctioneer, bidder)
        if bidder.chain:
            auctioneer._held_calls.remove(bidder.call.id)

    explorer = contest()
    monkeypatch.setattr(Auctioneer, "_decide", decide_and_let_go)
    assert explorer.explore(8, with_crash=False, with_fair_runs=False).flaw.startswith("dropped")


def test_it_finds_the_crash_that_nobody_makes_up_for(monkeypatch):
    monkeypatch.setattr(Recovery, "lose", lambda *_, **__: None)
    explorer = chain()
    assert_usual_run_is_flawless(explorer)
    findings = first_flaw(explorer, 1)
    assert findings.flaw.startswith("waiting")
    assert findings.trace == ["U01: crash"]


def test_it_finds_a_double_that_nobody_ends(monkeypatch):
    monkeypatch.setattr(HeldCalls, "yield_to", lambda *_: False)
    monkeypatch.setattr(Bidder, "rival", property(lambda _: None, lambda *_: None), raising=False)
    explorer = chain()
    assert_usual_run_is_flawless(explorer)
    assert first_flaw(explorer, 2).flaw.startswith("double")


def test_a_copy_is_the_same_state_until_either_changes():
    swarm, copier = swarm_on(ROAD, [2, 20], rules=parked_rules()), Copier()
    agent = swarm.agents["U00"]
    copy = copier.thaw(copier.freeze(agent))
    assert fingerprint(copy) == fingerprint(agent)
    copy.context.random.random()
    assert fingerprint(copy) != fingerprint(agent)
