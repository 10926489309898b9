"""However long other calls have waited, a priority 1 call gets the next unit."""

import pytest

from ambuswarm.core.rules import Dispatch, Positioning, Rules, Service
from ambuswarm.study.simulation.run import simulate
from support.policies import city_of
from support.towns import call_at, line

POLICIES = ["swarm", "swarm-central", "auction+home"]
ROAD = line(30)
JOB_S = 2400


def arrivals_s(policy, homes, calls, **dispatch):
    service = Service(on_scene_s=JOB_S, transport_share=0)
    rules = Rules(service, Dispatch(**dispatch), Positioning(enabled=False))
    city = city_of(ROAD, homes, calls, rules=rules)
    return {entry.call.id: entry.arrived_s for entry in simulate(city, policy=policy).calls}


def backlog():
    """Sixteen routine calls beside the two units, and an urgent one far off, 95 minutes later."""
    routine = [call_at(ROAD, f"r{n:02}", 2 + n % 4, 600 + n, 3, JOB_S) for n in range(16)]
    return [*routine, call_at(ROAD, "urgent", 29, 600 + 95 * 60, 1, JOB_S)]


def served_while_urgent_waits(policy, **dispatch):
    arrived_s = arrivals_s(policy, [0, 1], backlog(), **dispatch)
    sent_s = arrived_s.pop("urgent") - 27 * 60  # no drive to it is longer
    return sum(backlog()[-1].received_s < time_s < sent_s for time_s in arrived_s.values())


@pytest.mark.parametrize("policy", POLICIES)
def test_an_urgent_call_goes_before_a_backlog_of_aged_ones(policy):
    assert served_while_urgent_waits(policy) == 0
    assert served_while_urgent_waits(policy, ageing_outranks_urgent=True) == 10


@pytest.mark.parametrize("policy", POLICIES)
def test_an_urgent_call_takes_a_steady_unit_from_an_aged_call(policy):
    # The unit comes free at 15,000 s and sets out for "older". At 15,020 s "old" ages to the same
    # weight and is nearer, so the order changes, which makes it steady.
    calls = [
        call_at(ROAD, "long", 0, 400, 1, 14_600),
        call_at(ROAD, "older", 12, 500, 3),
        call_at(ROAD, "old", 6, 620, 3),
        call_at(ROAD, "urgent", 29, 15_100),
    ]
    arrived_s = arrivals_s(policy, [0], calls, steady_s=600)
    assert min(arrived_s["old"], arrived_s["older"]) > arrived_s["urgent"]
    assert arrived_s["urgent"] == pytest.approx(15_000 + 29 * 60, abs=5)


@pytest.mark.parametrize("policy", POLICIES)
def test_of_aged_calls_the_longest_wait_goes_first_though_it_is_farthest(policy):
    waiting = [call_at(ROAD, f"r{n}", 28 - 8 * n, 700 + 1900 * n, 3, 60) for n in range(4)]
    arrived_s = arrivals_s(policy, [0], [call_at(ROAD, "long", 0, 600, 1, 14_400), *waiting])
    assert sorted(arrived_s, key=arrived_s.get) == ["long", "r0", "r1", "r2", "r3"]
