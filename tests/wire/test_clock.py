from math import inf

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ambuswarm.core.errors import InputError
from ambuswarm.wire.clock import Reading, ScenarioClock, check_speed


class Machine:
    def __init__(self, wall_s=1000.0):
        self.monotonic_s, self.wall_s = 50.0, wall_s

    def wait(self, seconds):
        self.monotonic_s += seconds
        self.wall_s += seconds

    def clock(self, reading, **options):
        return ScenarioClock(
            reading, monotonic=lambda: self.monotonic_s, wall=lambda: self.wall_s, **options
        )


def at(scenario_s, speed=10.0):
    return Reading("run", speed, 1000.0, scenario_s)


def test_only_scenario_time_has_a_speed_and_a_step_of_the_wall_clock_moves_nothing():
    machine = Machine()
    clock = machine.clock(at(100.0))
    machine.wait(2)
    machine.wall_s -= 3600
    assert (clock.now().network_s, clock.now_s()) == (52, 120)
    assert clock.network_time_of(150) == 55


def test_time_goes_on_across_a_restart_but_never_back():
    stored = Machine().clock(at(100.0)).reading()
    assert Machine(wall_s=1030).clock(stored).now_s() == 400
    assert Machine(wall_s=0).clock(stored, not_before_s=100).now_s() == 100


def test_a_first_reading_is_believed_whatever_the_wall_clock_says():
    assert ScenarioClock.told(at(100.0, speed=0.01)).now_s() == pytest.approx(100, abs=1)


def test_a_standing_clock_starts_on_the_brokers_word_and_never_stands_again():
    machine = Machine()
    clock = machine.clock(at(0.0, speed=0.0))
    machine.wait(30)
    assert (clock.now_s(), clock.network_time_of(1)) == (0, inf)
    assert clock.follow(at(5.0))
    assert not clock.follow(at(0.0, speed=0.0), round_trip_s=0)
    machine.wait(1)
    assert clock.now_s() == 15


def test_a_late_frame_changes_nothing():
    clock = Machine().clock(at(100.0))
    assert not clock.follow(at(40.0))
    assert clock.now_s() == 100


def test_a_clock_slightly_ahead_waits_and_one_far_ahead_is_set_back():
    machine = Machine()
    clock = machine.clock(at(100.0))
    clock.now()
    clock.follow(at(90.0), round_trip_s=0)
    assert clock.now_s() == 100
    machine.wait(2)
    assert clock.now_s() == 110
    clock.follow(at(0.0), round_trip_s=0)
    assert clock.now_s() == 0


@given(st.floats(-1e6, 1e6), st.floats(0, 2), st.floats(0, 2))
def test_one_answer_bounds_the_error_by_its_round_trip(error_s, there_s, back_s):
    clock = Machine().clock(at(error_s))  # the true time is 0
    clock.follow(at(-10 * back_s), round_trip_s=there_s + back_s)
    assert abs(clock.now_s()) <= min(abs(error_s), 10 * max(there_s, back_s)) + 1e-6


@pytest.mark.parametrize("speed", [0, -1, float("nan"), inf, 1e9])
def test_a_senseless_speed_is_refused(speed):
    with pytest.raises(InputError, match="speed"):
        check_speed(speed)
