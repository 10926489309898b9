import random
from contextlib import closing

import pytest
from msgspec import structs

from ambuswarm.broker.archive import MemoryJournal
from ambuswarm.broker.journal import Journal
from ambuswarm.broker.state import BrokerState
from ambuswarm.core.track import TrackPoint
from ambuswarm.core.vehicle import State
from ambuswarm.wire.entries import Cancelled, ContactChange, Received, Reported
from ambuswarm.wire.messages import PositionReport
from support.fault_runs import fault_run
from support.towns import call_at, line

CALL = call_at(line(2), "call", 1, priority=2)


def report(unit, time_s, state, call):
    point = TrackPoint(unit, time_s, 0, 0, state, 0, 0, 1, 0, call, None)
    return Reported(unit, 1, time_s, PositionReport(point))


def state_of(*entries):
    state = BrokerState(MemoryJournal())
    for entry in entries:
        state.apply(entry)
    return state


@pytest.mark.parametrize(("first_is_lost", "unit"), [(False, "A"), (True, None)])
def test_when_the_second_of_two_units_stands_down_the_call_has_the_first(first_is_lost, unit):
    state = state_of(
        Received(CALL),
        report("A", 1, State.RESPONDING, "call"),
        report("B", 2, State.RESPONDING, "call"),
        ContactChange("A", 2, first_is_lost, "call"),
        report("B", 3, State.IDLE, None),
    )
    assert state.calls["call"].unit == unit


def test_the_earliest_receipt_counts_and_the_more_urgent_of_two_changes_wins():
    later = structs.replace(CALL, received_s=9.0)
    up = structs.replace(later, priority=1, revision=1)
    down = structs.replace(CALL, priority=3, revision=1)
    state = state_of(*map(Received, (later, up, down, CALL)))
    call = state.calls["call"].call
    assert (state.received, call.received_s, call.priority) == (1, CALL.received_s, 1)
    assert call.revision > max(up.revision, down.revision)


def test_a_cancellation_holds_even_if_it_comes_before_its_call():
    state = state_of(Cancelled("call", 7), Cancelled("call", 5), Received(CALL))
    assert (state.calls["call"].cancelled_s, state.unreached, state.finished) == (5, {}, 1)


@pytest.mark.parametrize("seed", range(6))
def test_any_order_of_entries_with_repeats_and_restarts_gives_one_state(seed, tmp_path):
    swarm, draw = fault_run(seed)[0], random.Random(seed)
    expected = swarm.intake.state
    entries = swarm.journal + draw.sample(swarm.journal, 30)
    draw.shuffle(entries)
    with closing(Journal(tmp_path, map_hash="map")) as on_disk:
        for journal in (MemoryJournal(), on_disk):
            state = BrokerState(journal, keep_finished=2)
            for entry in entries:
                state.apply(entry)
                if draw.random() < 0.3:
                    journal.append(state.take_batch(1))
                    if draw.random() < 0.2:
                        state = BrokerState(journal, keep_finished=2)
            assert {key: state.record(key) for key in expected.calls} == expected.calls
            for name in ("units", "lost", "unreached", "received", "served", "finished"):
                assert getattr(state, name) == getattr(expected, name)
