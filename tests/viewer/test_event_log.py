from ambuswarm.core.needs import request_id
from ambuswarm.core.notices import Notice
from ambuswarm.core.vehicle import State
from ambuswarm.records.run import CallRecord
from ambuswarm.viewer.event_log import EventLog
from ambuswarm.viewer.place_names import PlaceNames
from ambuswarm.wire.entries import Acted
from ambuswarm.wire.messages import Assignment, AuctionReport, Considered
from support.frames import point_at
from support.towns import call_at, line, region_of

STREET = line(3)
CALL = CallRecord(call_at(STREET, "c1", 2, received_s=10, priority=2))
NAMES = PlaceNames(region_of(STREET))


def auction(outcome):
    asked = (
        Considered("A", 65_000, 0, 0, None, None, None),
        Considered("B", 60_000, 30_000, 0, None, None, None),
    )
    moves = (Assignment("c1", "A", 65_000),) if outcome == "assigned" else ()
    return AuctionReport("c1", "B", 11.0, 8, None, asked, moves, outcome)


def texts(event_log):
    return [event.text for event in event_log.events]


def test_a_unit_is_told_of_only_when_its_task_changes():
    event_log = EventLog(NAMES)
    event_log.call(CALL)
    for time_s, state, call in [
        (0, State.IDLE, None),
        (5, State.IDLE, None),
        (11, State.RESPONDING, "c0"),
        (12, State.IDLE, None),
        (13, State.RESPONDING, "c0"),
        (14, State.RESPONDING, "c1"),
        (50, State.RESPONDING, "c1"),
        (135, State.ON_SCENE, "c1"),
        (200, State.IDLE, None),
        (300, State.OFF_DUTY, None),
        (400, State.IDLE, None),
    ]:
        event_log.report(point_at(STREET, "A", 0, time_s=time_s, state=state, call=call))
    assert texts(event_log) == [
        "Call c1 comes in, priority 2",
        "A sets off for call c0",
        "A is stood down from call c0",
        "A sets off for call c0",
        "A turns from call c0 to call c1",
        "A reaches call c1 in 2:05",
        "A is free",
        "A goes off duty",
        "A comes on duty",
    ]


def test_auctions_that_change_nothing_are_left_out():
    event_log = EventLog(NAMES)
    event_log.call(CALL)
    for outcome in ["waiting", "waiting", "assigned", "kept"]:
        event_log.auction(auction(outcome))
    assert texts(event_log)[1:] == [
        "Call c1 waits: its auction found no unit",
        "A wins call c1 (1:05 away, 2 asked)",
    ]
    assert event_log.events[-1].asked == (("A", 65), ("B", 90))


def test_a_call_keeps_its_first_priority_and_taking_a_unit_out_names_who_did():
    actions = [
        Acted("maria", "took", "c1", "at priority 3", 10.0, True),
        Acted("maria", "changed", "c1", "from priority 3 to priority 2", 20.0, True),
        Acted("ivan", "took", "unit A", "out of service", 30.0),
    ]
    log = EventLog(NAMES)
    log.call(CallRecord(CALL.call, actions=actions[:2]))
    for action in actions:
        log.action(action)
    assert texts(log) == [
        "Call c1 comes in, priority 3",
        "maria changed call c1 from priority 3 to priority 2",
        "ivan took unit A out of service",
    ]


def test_a_crews_answers_and_breaks_are_told_apart():
    log, order = EventLog(NAMES), {"state": State.RESPONDING, "call": request_id("c1", 1)}
    log.report(point_at(STREET, "A", 0, **order, awaits_answer=True))
    log.report(point_at(STREET, "A", 0), has_declined=True)
    log.report(point_at(STREET, "A", 0, is_on_break=True))
    log.report(point_at(STREET, "A", 0, **order, awaits_answer=True))
    log.report(point_at(STREET, "A", 0, **order))
    log.report(point_at(STREET, "A", 0, state=State.OFF_DUTY, unanswered=order["call"]))
    assert texts(log) == [
        "A is ordered to call c1, and has yet to accept",
        "A declines call c1",
        "A starts its break",
        "A is ordered to call c1, and has yet to accept",
        "A accepts call c1",
        "A does not answer call c1, and leaves service",
    ]


def test_closures_and_diversions_are_told_as_they_begin_and_end():
    log, notices = (
        EventLog(NAMES),
        [Notice("a", street="Elm Street"), Notice("b", hospital="General")],
    )
    for in_force in (notices[:1], notices, notices, []):
        log.notices(in_force, 0.0)
    assert texts(log) == [
        "Elm Street is closed",
        "General is on diversion",
        "Elm Street is open again",
        "General takes patients again",
    ]
