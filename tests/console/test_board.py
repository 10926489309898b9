"""The dispatcher's view and words, against real units on real sockets."""

import logging
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace

import pytest

from ambuswarm.agents.vehicle.adapter import RealVehicleAdapter
from ambuswarm.agents.vehicle.crew import CrewUpdate
from ambuswarm.agents.vehicle.real_vehicle import Action
from ambuswarm.console import alerts
from ambuswarm.core.rules import Dispatch, Positioning, Rules, Service, UnitType
from support.boards import served_kit
from support.live import ANY_PORT, agent_shell, kit_on
from support.towns import fleet_at, line, region_of

ROAD = line(10)
TYPES = UnitType("ALS"), UnitType("engine", transports=False), UnitType("boat")
SERVICE = Service(target_s=(0.01, 900, 1800))
RULES = Rules(
    SERVICE, Dispatch(steady_s=0), positioning=Positioning(enabled=False), unit_types=TYPES
)
KIT = replace(
    kit_on(ROAD, []),
    region=region_of(ROAD, rules=RULES, hospitals=(0, 9), stations=(5,)),
    units=fleet_at(ROAD, [0, 9, 5], ["ALS", "ALS", "engine"]),
)


@asynccontextmanager
async def fleet(folder, started, adapter=None):
    """The first unit has the `adapter`."""
    async with served_kit(KIT, folder) as client, AsyncExitStack() as units:
        for index, spec in enumerate(KIT.units[:started]):
            state, own = folder / spec.id, None if index else adapter
            unit = agent_shell(KIT.region, spec, client.shell.address, state, adapter=own)
            await units.enter_async_context(unit)
        await client.until("/api/units", lambda all: all_idle(all[:started]))
        yield client


def all_idle(units):
    return all(unit["state"] == "idle" for unit in units)


def order_states(call):
    return [(order["unit"], order["state"]) for order in call["orders"]]


async def test_the_board_the_status_and_the_metrics_agree(tmp_path):
    async with fleet(tmp_path, started=1) as client:
        await client.submit("routine", priority=3)
        await client.submit("urgent", lon=0.016)
        await client.until("/api/board", lambda b: any(c["overdue"] for c in b["queue"]))
        board = await client.until(
            "/api/board", lambda b: [c["unit"] for c in b["queue"]] == ["U00", None]
        )
        status, metrics = board["status"], await client.metrics()
    urgent, routine = board["queue"]
    assert (urgent["id"], urgent["overdue"], routine["overdue"]) == ("urgent", True, False)
    assert urgent["expected_s"] - urgent["received_s"] == pytest.approx(8 * 60, abs=30)
    roster = [(unit["id"], unit["type"], unit["state"]) for unit in board["roster"]]
    assert roster == [("U00", "ALS", "responding"), ("U01", "ALS", None), ("U02", "engine", None)]
    assert (status["calls_waiting"], status["calls_assigned"], status["units"]) == (1, 1, 3)
    assert (status["on_target_share"], status["calls_overdue"], status["units_free"]) == (0, 1, 0)
    assert (metrics["ambuswarm_calls", "waiting"], metrics["ambuswarm_calls", "assigned"]) == (1, 1)
    assert (metrics["ambuswarm_on_target_ratio",], metrics["ambuswarm_calls_overdue", "1"]) == (
        0,
        1,
    )
    assert [alert["id"] for alert in board["alerts"] if alert["call"]] == ["overdue:urgent"]
    assert metrics["ambuswarm_alerts", "overdue"] == 1


async def test_an_order_is_unaccepted_until_the_crew_answers_and_a_decline_is_a_decline(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(alerts, "ACCEPT_WITHIN_S", 0)
    crew = RealVehicleAdapter(
        gpsd=None,
        listen_at=ANY_PORT,
        token=None,
        answer_within_s=0,
        map_credit="",
        certificate=None,
    )
    async with fleet(tmp_path, started=1, adapter=crew) as client:
        await client.submit("c")
        call = await client.until("/api/calls/c", lambda call: call["unit"])
        assert (call["accepted"], order_states(call)) == (False, [("U00", "unaccepted")])
        await client.until("/api/alerts", lambda all: "unaccepted:c:U00" in [a["id"] for a in all])
        crew.apply(CrewUpdate(Action.ACCEPT))
        call = await client.until("/api/calls/c", lambda call: call["accepted"])
        assert order_states(call) == [("U00", "on_its_way")]
        unit = (await client.ask("GET", "/api/units/U00"))[1]
        assert unit["since_s"] == pytest.approx(call["dispatched_s"], abs=0.5)
        assert unit["since_s"] < unit["reported_s"]
        crew.apply(CrewUpdate(Action.DECLINE))
        call = await client.until("/api/calls/c", lambda call: call["state"] == "waiting")
        assert order_states(call) == [("U00", "declined")]
        story = (await client.ask("GET", "/api/calls/c/explain"))[1]["lines"]
        assert any("the crew of U00 declined it" in line for line in story)


async def test_needs_change_and_a_cancelled_call_keeps_its_units(tmp_path):
    async with fleet(tmp_path, started=3) as client:
        status, call = await client.submit("c", needs=["als"])
        assert (status, call["needs"]) == (201, ["ALS"])
        for needs, code, cause in [(["AlS", "engin"], 422, "'engine'?"), (["boat"], 422, "boat")]:
            status, answer = await client.ask("PUT", "/api/calls/c/needs", {"needs": needs})
            assert (status, cause in answer["error"]) == (code, True)
        await client.ask("PUT", "/api/calls/c/needs", {"needs": ["ALS", "engine"]})
        call = await client.until("/api/calls/c", lambda call: not call["unassigned"])
        assert {(o["unit"], o["need"]) for o in call["orders"]} == {
            ("U00", "ALS"),
            ("U02", "engine"),
        }
        engine = (await client.ask("GET", "/api/units/U02"))[1]
        assert (engine["call"], set(engine["holds"]) <= {"c"}) == ("c", True)
        for _ in range(2):
            assert (await client.ask("POST", "/api/calls/c/cancel"))[0] == 200
        await client.until("/api/units", all_idle)
        call = (await client.ask("GET", "/api/calls/c"))[1]
        assert {state for _, state in order_states(call)} == {"stood_down"}
        assert (call["unit"] in ("U00", "U02"), call["dispatched_s"] is None) == (True, False)
        assert (await client.metrics())["ambuswarm_calls_cancelled_total", "true"] == 1
        story = "\n".join((await client.ask("GET", "/api/calls/c/explain"))[1]["lines"])
    assert story.count("local cancelled call c") == 1
    assert "its auction for engine" in story
    assert "had been sent" in story
    assert "\x1f" not in story


async def test_overrides_hold_and_one_that_cannot_is_reported(tmp_path):
    async def change(unit, **body):
        return await client.ask("PATCH", f"/api/units/{unit}", body)

    async with fleet(tmp_path, started=2) as client:
        await client.submit("c")
        await client.until("/api/calls/c", lambda call: call["unit"] == "U00")
        await client.ask("POST", "/api/calls/c/assign", {"unit": "U01"})
        call = await client.until("/api/calls/c", lambda call: call["unit"] == "U01")
        assert [(one["unit"], one["state"]) for one in call["overrides"]] == [("U01", "held")]
        await client.ask("POST", "/api/calls/c/assign", {"unit": None})
        await client.until("/api/calls/c", lambda call: call["unit"] == "U00")

        await change("U01", post="place 5")
        unit = await client.until("/api/units/U01", lambda u: u["destination"] == u["post"])
        assert unit["post"] == {"lat": 0, "lon": 0.01}
        assert (await change("U01", out_of_service=True))[1]["post"] == unit["post"]
        await client.until("/api/units/U01", lambda unit: unit["state"] == "off_duty")
        await client.ask("POST", "/api/calls/c/assign", {"unit": "U01"})
        call = await client.until("/api/calls/c", lambda call: call["overrides"][0]["reason"])
        assert (call["unit"], call["overrides"][0]["state"]) == ("U00", "refused")
        raised = (await client.ask("GET", "/api/alerts"))[1]
        assert [a["unit"] for a in raised if a["kind"] == "override_refused"] == ["U01"]
        await change("U01", out_of_service=False, post=None)
        await client.until("/api/units/U01", lambda unit: unit["state"] == "idle")

        assert (await client.ask("POST", "/api/calls/c/assign", {"unit": "U7"}))[0] == 422
        for body, status in [
            ({}, 400),
            ({"post": "x"}, 422),
            ({"post": {"lat": 9, "lon": 9}}, 422),
        ]:
            assert (await change("U01", **body))[0] == status
        story = "\n".join((await client.ask("GET", "/api/calls/c/explain"))[1]["lines"])
    for words in ("assigned call c to U01", "took unit U01 out of service", "did not hold"):
        assert words in story


async def test_an_address_and_notes_come_back_and_are_in_no_log_metric_or_story(tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    async with fleet(tmp_path, started=1) as client:
        await client.submit("c", address="12 Hidden Lane", notes="Secret")
        await client.until("/api/calls/c", lambda call: call["unit"])
        call = (await client.ask("PATCH", "/api/calls/c/details", {"notes": "Secret dog"}))[1]
        assert (call["address"], call["notes"]) == ("12 Hidden Lane", "Secret dog")
        shown = f"{await client.metrics()} {await client.ask('GET', '/api/calls/c/explain')}"
    assert "Received call c" in caplog.text
    assert not any(word in shown + caplog.text for word in ("Hidden", "Secret"))


async def test_closures_and_diversions_are_set_replaced_kept_and_lifted(tmp_path):
    box = [0.005, -0.001, 0.007, 0.001]
    async with served_kit(KIT, tmp_path) as client:
        for for_s in (60, 600):
            await client.ask("POST", "/api/closures", {"id": "x", "box": box, "for_s": for_s})
        await client.ask("POST", "/api/diversions", {"hospital": "Hospital 9"})
        for path, body, status, cause in [
            ("closures", {}, 422, "a street or a box"),
            ("closures", {"box": [1, 1, 2, 2]}, 422, "no road in the box"),
            ("closures", {"street": "High Street"}, 422, "no street names"),
            ("closures", {"box": box, "end_s": 5}, 422, "must end after"),
            ("closures", {"box": box, "end_s": 5, "for_s": 5}, 400, "not both"),
            ("closures", {"box": box, "minutes": 5}, 400, "minutes"),
            ("diversions", {"hospital": "hospitl 9"}, 422, "'hospital 9'?"),
        ]:
            got, answer = await client.ask("POST", f"/api/{path}", body)
            assert (got, cause in answer["error"]) == (status, True), answer
    async with served_kit(KIT, tmp_path) as client:
        board = (await client.ask("GET", "/api/board"))[1]
        (closure,), (diversion,) = board["closures"], board["diversions"]
        assert (closure["box"], closure["in_force"]) == (box, True)
        assert closure["end_s"] - closure["start_s"] == pytest.approx(600)
        assert diversion["end_s"] - diversion["start_s"] == pytest.approx(12 * 3600)
        assert (await client.ask("DELETE", f"/api/closures/{diversion['id']}"))[0] == 404
        for path in 2 * ["closures/x", "diversions/hospital 9"]:
            assert await client.ask("DELETE", f"/api/{path}") == (200, [])
