import logging

from msgspec import structs

from ambuswarm.broker.archive import MemoryJournal
from ambuswarm.broker.call_logger import CallLogger
from ambuswarm.broker.state import BrokerState
from ambuswarm.core.track import TrackPoint
from ambuswarm.core.vehicle import State
from ambuswarm.wire.entries import Cancelled, Received, Reported
from ambuswarm.wire.messages import PositionReport
from support.towns import call_at, line


def report(unit, number, state, call, declined=None):
    point = TrackPoint(unit, float(number), 0.0, 0.0, state, 1, 0.0, 1, 0.0, call, None)
    return Reported(unit, 1, number, PositionReport(point, declined))


def test_the_log_tells_each_step_of_a_call_once(caplog):
    call, journal = call_at(line(3), "c", 1, priority=2), MemoryJournal()
    state, logger = BrokerState(journal), CallLogger({})
    caplog.set_level(logging.INFO, "ambuswarm")
    for entry in [
        Received(call),
        report("A", 1, State.RESPONDING, "c"),
        report("A", 2, State.IDLE, None, declined="c"),
        report("B", 3, State.RESPONDING, "c"),
        Received(structs.replace(call, priority=1, revision=1)),
        report("B", 4, State.RESPONDING, "c"),
        report("B", 5, State.ON_SCENE, "c"),
        report("B", 6, State.IDLE, None),
        Received(structs.replace(call, id="d")),
        Cancelled("d", 7.0),
    ]:
        state.apply(entry)
        journal.append(batch := state.take_batch(1))
        logger.tell(batch, is_catching_up=False)
    assert caplog.messages == [
        "Received call c, priority 2.",
        "Dispatched A to call c.",
        "A has declined call c.",
        "A has left call c, which waits.",
        "Dispatched B to call c.",
        "Changed call c, priority 1.",
        "B has reached call c.",
        "Received call d, priority 2.",
        "Cancelled call d.",
    ]


def test_history_from_a_peer_is_left_out_but_what_happens_meanwhile_is_not(caplog):
    state, logger = BrokerState(MemoryJournal()), CallLogger({})
    caplog.set_level(logging.INFO, "ambuswarm")
    steps = [("old 1", True), ("own", True), ("old 2", False), ("the peer's", False)]
    for number, (name, is_catching_up) in enumerate(steps):
        state.apply(Received(call_at(line(3), name, 1)))
        if name != "own":
            state.advance("broker-2", (1, number))
        logger.tell(state.take_batch(1), is_catching_up=is_catching_up)
    assert [record.fields["call"] for record in caplog.records] == ["own", "the peer's"]
