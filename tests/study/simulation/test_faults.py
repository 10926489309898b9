"""Seeded runs under every kind of fault, and proof that their checks can fail."""

import os

import pytest

from ambuswarm.agents.protocol.ambulance import Ambulance
from ambuswarm.agents.protocol.auction.held_calls import HeldCalls
from ambuswarm.agents.protocol.duty.orders import Orders
from ambuswarm.agents.protocol.links.uplink import MAX_UNSENT_REPORTS, Uplink
from ambuswarm.broker.archive import EntrySet
from ambuswarm.broker.follow_up import FollowUp
from ambuswarm.broker.intake import CallIntake
from ambuswarm.broker.members import Membership
from ambuswarm.core.errors import InputError
from ambuswarm.core.recovery import Recovery
from ambuswarm.study.simulation.faults import Faults
from ambuswarm.wire.messages import BROKER, IncomingCall, PositionReport
from support.fault_runs import fault_run
from support.swarms import parked_rules, swarm_on
from support.towns import call_at, line

RUNS = int(os.environ.get("AMBUSWARM_FAULT_RUNS", 40))
ONCE_FAILED = 41, 99, 173, 375, 376, 595, 743, 757, 1645, 1699, 2081, 2365, 2390, 3591, 3852
ONCE_FAILED += 4190, 4670, 7735, 1010, 1921, 2743, 4835, 8586, 9201, 9572, 9733
ONCE_FAILED += 483, 2839, 5153, 5681, 6395, 6079, 11617, 13075, 13654


@pytest.mark.parametrize("seed", sorted({*range(RUNS), *ONCE_FAILED}))
def test_no_fault_loses_a_call(seed):
    assert fault_run(seed)[1] == []


@pytest.mark.parametrize("seed", range(max(RUNS // 100, 1)))
def test_no_fault_loses_a_call_among_30_to_100_units(seed):
    assert fault_run(seed + 1, is_large=True)[1] == []


def test_a_seed_replays_exactly():
    first, again = fault_run(3)[0], fault_run(3)[0]
    assert first.counters["crashes"]
    assert (first.journal, first.network.packets) == (again.journal, again.network.packets)


def nothing(*_, **__):
    return None


def forget_calls(patch):
    # The silence must still end, or its alarm would ring for ever.
    patch.setattr(Recovery, "lose", lambda recovery, unit, *_, **__: recovery.end_silence(unit))
    patch.setattr(FollowUp, "_remind_idle_units", nothing)
    hear = Recovery.hear
    patch.setattr(
        Recovery, "hear", lambda r, unit, calls, *more: calls and hear(r, unit, calls, *more)
    )
    start = Ambulance._start
    patch.setattr(Ambulance, "_start", lambda agent, _: start(agent, ()))


def never_remind(patch):
    patch.setattr(FollowUp, "_remind_idle_units", nothing)


def never_stand_down(patch):
    patch.setattr(HeldCalls, "yield_to", nothing)


def yield_to_any_claim(patch):
    patch.setattr("ambuswarm.core.recovery.best_claim", max)
    patch.setattr("ambuswarm.agents.protocol.auction.held_calls.best_claim", max)


def never_merge(patch):
    patch.setattr(Ambulance, "_find", nothing)
    patch.setattr(Uplink, "join_again_soon", nothing)
    patch.setattr(Membership, "_contact_for", nothing)


def ignore_upgrades(patch):
    patch.setattr(CallIntake, "reprioritise", lambda *_: True)


def ignore_overrides(patch):
    patch.setattr(Orders, "direct", nothing)


def record_repeats(patch):
    patch.setattr(EntrySet, "has", nothing)


def leave_patients(patch):
    obey = Orders._obey

    def rush_off(orders):
        if orders.order and orders.status.call and orders.status.call.id != orders.order.id:
            orders.vehicle.respond(orders.order, orders._context.now.scenario_s)
            orders._observe(orders._context.now.scenario_s)
        obey(orders)

    patch.setattr(Orders, "_obey", rush_off)


@pytest.mark.parametrize(
    ("sabotage", "flaw"),
    [
        (forget_calls, "lost"),
        (never_remind, "idle"),
        (yield_to_any_claim, "model"),
        (ignore_upgrades, "change"),
        (never_stand_down, "double"),
        (never_merge, "overlay"),
        (ignore_overrides, "override"),
        (record_repeats, "record"),
        (leave_patients, "two patients"),
    ],
)
def test_a_broken_protocol_is_caught(monkeypatch, sabotage, flaw):
    sabotage(monkeypatch)
    assert any(found.startswith(flaw) for seed in range(40) for found in fault_run(seed, 1)[1])


def test_reports_wait_in_a_bounded_buffer_and_tracks_outlast_stories():
    graph = line(3)
    swarm = swarm_on(graph, [0], rules=parked_rules())
    swarm.crash(BROKER)
    swarm.run_for(10)
    agent = swarm.agents["U00"]
    for index in range(600):
        call = call_at(graph, f"c{index}", 1, swarm.network.now_s, on_scene_s=1)
        agent._custodian.place(IncomingCall(call))
        swarm.network.give(swarm.network.nodes["U00"])
        swarm.run_for(130)
    unsent = [report for _, report in agent.durable_state().unsent]
    assert len(unsent) == MAX_UNSENT_REPORTS
    reached = {report.point.call for report in unsent if isinstance(report, PositionReport)}
    assert "c599" in reached
    assert all(isinstance(report, PositionReport) for report in unsent[:-2])


@pytest.mark.parametrize("faults", [{"loss": 1}, {"delay_ms": -1}, {"clock_skew_s": float("nan")}])
def test_impossible_faults_are_refused(faults):
    with pytest.raises(InputError, match="must be from 0 to"):
        Faults(**faults)
