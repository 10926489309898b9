import pytest

from ambuswarm.broker.state import BrokerState, ContactChange, Received, Reported
from ambuswarm.core.track import TrackPoint
from ambuswarm.core.vehicle import State
from ambuswarm.wire.messages import PositionReport
from support.towns import call_at, line


@pytest.mark.parametrize(("first_is_lost", "unit"), [(False, "A"), (True, None)])
def test_when_the_second_of_two_units_stands_down_the_call_has_the_first(first_is_lost, unit):
    broker = BrokerState()

    def report(unit, time_s, state, call):
        point = TrackPoint(unit, time_s, 0, 0, state, 0, 0, 1, 0, call, None)
        broker.apply(Reported(unit, 1, time_s, PositionReport(point)))

    broker.apply(Received(call_at(line(2), "call", 1)))
    report("A", 1, State.RESPONDING, "call")
    report("B", 2, State.RESPONDING, "call")
    broker.apply(ContactChange("A", 2, is_lost=first_is_lost))
    report("B", 3, State.IDLE, None)
    assert broker.calls["call"].unit == unit
