"""What a real broker and a second unit make of a real vehicle's fixes."""

import pytest

from support.crews import serving_a_crew
from support.processes import town_scenario, wait_until


@pytest.fixture
def service(tmp_path):
    """U1 is real and starts at (1, 1). U2 is simulated, at (10, 10)."""
    rules = "positioning.enabled = false\ndispatch.cover_weight = 0\ndispatch.review_s = 3600\n"
    with serving_a_crew(town_scenario(tmp_path, units=2, extra=rules), ["U1", "U2"]) as service:
        yield service


def test_a_jump_wins_no_call_until_it_lasts_and_then_the_call_is_reviewed(service):
    service.ask("PATCH", "/api/units/U1", {"post": {"lat": 0.022, "lon": 0.022}})
    wait_until(lambda: service.view()["destination"] == {"lat": 0.022, "lon": 0.022})
    assert service.locate(11, 11) == "used"
    service.order("c", 11, 11)
    assert service.locate(0, 0) == "impossible"
    service.submit("d", 0, 1, priority=3)
    wait_until(lambda: service.call("d")["unit"] == "U2")
    service.ask("POST", "/api/calls/d/cancel")
    assert service.call("c")["unit"] == "U1"
    wait_until(lambda: service.locate(0, 0) == "used")
    wait_until(lambda: service.call("c")["unit"] == "U2")


def test_the_broker_hears_of_the_last_move_before_parking(service):
    def broker_has(x, y):
        service.locate(x, y)
        unit = service.get("/api/units/U1")
        return (unit["lon"], unit["lat"]) == pytest.approx((x * 0.002, y * 0.002), abs=1e-5)

    service.say("out_of_service")
    wait_until(lambda: broker_has(3, 1))
    wait_until(lambda: broker_has(4, 1))
