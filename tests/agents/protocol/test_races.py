"""Races, made to happen and written out message by message. The road has a vertex each minute."""

import pytest

from ambuswarm.agents.protocol.auction.bid_acceptor import HOLD_TRANSITIONS, HoldEvent, HoldState
from ambuswarm.agents.protocol.states import StateMachine
from ambuswarm.core.rules import Positioning, Rules
from ambuswarm.study.simulation.swarm import VirtualSwarm
from ambuswarm.wire.messages import Consent, Hold, HoldResult, HoldStill, Release, Step, Trade
from support.swarms import orders, parked_rules, swarm_on
from support.towns import call_at, fleet_at, line, region_of
from support.transcripts import Transcript

ROAD = line(61)


def ring(swarm, name, vertex, *, then_s, priority=1):
    swarm.submit(call_at(ROAD, name, vertex, swarm.network.now_s, priority))
    swarm.run_for(then_s)


def chain_that_waits_for_its_last_link():
    """U01 is going to `old`. `new` takes U01 if `old` can have U02, whose answer is late."""
    swarm = swarm_on(ROAD, [2, 20, 36], rules=parked_rules())
    ring(swarm, "old", 27, then_s=5)
    transcript = Transcript(swarm, Hold, HoldResult)
    transcript.delay("U02 > U01: HoldResult")
    ring(swarm, "new", 17, then_s=0.1)
    assert transcript.take() == [
        "U01 > U02: Hold new=U01 old=U02",
        "U02 > U01: HoldResult yes",
    ]
    assert swarm.agents["U01"]._acceptor.state is HoldState.LINKED
    assert orders(swarm) == {"U01": "old", "U02": "old"}  # two units for a moment, never none
    return swarm, transcript


def test_a_held_unit_refuses_a_second_hold_until_its_result_comes():
    swarm, transcript = chain_that_waits_for_its_last_link()
    stamp = swarm.agents["U01"]._orders.stamp
    step = Step(call_at(ROAD, "third", 10), "U01", stamp, 20, (), 0, "old")
    swarm.agents["U00"]._relayer.send("U01", 20, (), Hold(("U00", 1, 99), (step,), 0, False, False))
    swarm.network.give(swarm.network.nodes["U00"])
    swarm.run_for(0.05)
    assert transcript.take() == ["U00 > U01: Hold third=U01", "U01 > U00: HoldResult no"]
    transcript.deliver()
    swarm.run_for(0.003)
    assert orders(swarm) == {"U01": "new", "U02": "old"}
    assert swarm.agents["U01"]._acceptor.state is HoldState.FREE


def test_a_result_that_comes_after_the_hold_has_ended_commits_nothing_and_loses_no_call():
    swarm, transcript = chain_that_waits_for_its_last_link()
    swarm.run_for(2.5)
    transcript.deliver()
    swarm.run_for(15)
    assert orders(swarm) == {"U01": "new", "U02": "old"}
    assert [[call.id for call in swarm.agents[unit].calls] for unit in ("U01", "U02")] == [
        ["new"],
        ["old"],
    ]


def positioning(homes, demand):
    rules = Rules(positioning=Positioning(driving_price=0))
    region = region_of(ROAD, demand=demand, stations=demand, rules=rules)
    swarm = VirtualSwarm(region, fleet_at(ROAD, homes))
    return swarm, Transcript(swarm, HoldStill, Consent, Release, Trade)


def run_until_said(swarm, transcript, count):
    lines = []
    while len(lines) < count and swarm.network.now_s < 30:
        swarm.run_for(0.001)
        lines += transcript.take()
    return lines


def posts(swarm):
    return [agent.overlay.site.post for agent in swarm.agents.values()]


def test_a_unit_holds_still_for_one_move_at_a_time():
    swarm, transcript = positioning([0, 12], {0: 0.1, 12: 5, 20: 4})
    swarm.run_for(0.9)  # before either has thought
    jumper = swarm.agents["U01"].context.channel
    jumper.send("U00", "U00", HoldStill(("U01", 1, 900)))
    jumper.send("U00", "U00", HoldStill(("U01", 1, 901)))
    swarm.network.give(swarm.network.nodes["U01"])
    swarm.run_for(1.5)
    assert transcript.take()[2:] == ["U00 > U01: Consent yes", "U00 > U01: Consent no"]
    assert posts(swarm) == [0, 12]
    jumper.send("U00", "U00", Release(("U01", 1, 900)))
    swarm.network.give(swarm.network.nodes["U01"])
    swarm.run_for(1)
    assert posts(swarm) == [12, 20]


def test_a_consent_that_comes_after_a_call_moves_nothing():
    swarm, transcript = positioning([0, 12], {0: 0.1, 12: 5, 20: 4})
    transcript.delay("U01 > U00: Consent")
    assert run_until_said(swarm, transcript, 2)[-1] == "U01 > U00: Consent yes"
    ring(swarm, "call", 2, then_s=0.05)
    transcript.deliver()
    swarm.run_for(5)
    assert (orders(swarm), posts(swarm)) == ({"U00": "call"}, [None, 12])


def test_two_short_drives_replace_a_long_one():
    swarm, transcript = positioning([0, 12], {0: 0.1, 12: 5, 20: 4})
    swarm.run_for(30)
    assert transcript.take() == [
        "U00 > U01: HoldStill",
        "U01 > U00: Consent yes",
        "U00 > U01: Trade 20 for 12",
        "U01 > U00: Consent yes",
        "U00 > U01: Release",
    ]
    assert [agent.vehicle.status.trip.destination for agent in swarm.agents.values()] == [12, 20]


def test_a_trade_that_crosses_a_call_is_refused():
    swarm, transcript = positioning([0, 12], {0: 0.1, 12: 5, 20: 4})
    transcript.delay("U00 > U01: Trade")
    assert run_until_said(swarm, transcript, 3)[-1] == "U00 > U01: Trade 20 for 12"
    ring(swarm, "call", 14, then_s=0.05)
    transcript.deliver()
    swarm.run_for(5)
    assert transcript.take() == ["U01 > U00: Consent no", "U00 > U01: Release"]
    assert (orders(swarm), posts(swarm)) == ({"U01": "call"}, [12, None])


def test_an_event_that_the_table_lacks_is_a_fault():
    machine = StateMachine(HOLD_TRANSITIONS)
    machine.apply(HoldEvent.HOST)
    with pytest.raises(AssertionError, match=r"PASS_ON cannot happen in HoldState\.HOSTING"):
        machine.apply(HoldEvent.PASS_ON)


def test_the_invariants_are_checked_after_each_event():
    swarm = swarm_on(ROAD, [0], rules=parked_rules())
    ring(swarm, "call", 9, then_s=1)
    swarm.agents["U00"]._held_calls.by_id.clear()
    with pytest.raises(AssertionError, match="answers for its own order"):
        swarm.network.give(swarm.network.nodes["U00"])
