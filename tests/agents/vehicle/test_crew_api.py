import pytest
from aiohttp.test_utils import TestClient, TestServer

from ambuswarm.agents.vehicle.crew import Crew
from ambuswarm.agents.vehicle.crew_api import crew_app
from ambuswarm.agents.vehicle.real_vehicle import RealVehicle
from ambuswarm.core.region import RoutingCache
from ambuswarm.core.trip import Trip
from ambuswarm.core.vehicle import State, VehicleStatus
from ambuswarm.wire.events import Now
from support.towns import call_at, line, region_of

TOKEN = "a-token-for-tests-only"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
NOW = Now(0.0, 0.0)


@pytest.fixture
async def client():
    graph = line(4)
    routing = RoutingCache(region_of(graph))
    vehicle = RealVehicle(routing, VehicleStatus(State.IDLE, 0.0, Trip.parked(0, 0.0)))
    vehicle.respond(call_at(graph, "c1", 2), 0.0)
    crew = Crew(routing, vehicle, has_receiver=False, answer_within_s=0)
    app = crew_app(
        view=lambda: crew.view("U", call_at(graph, "c2", 3), NOW),
        hear=lambda word: crew.hear(word, NOW),
        token=TOKEN,
        graph=graph,
    )
    async with TestClient(TestServer(app)) as client:
        yield client


async def view_of(client):
    return await (await client.get("/api/crew", headers=BEARER)).json()


async def test_it_gives_the_order_and_the_route(client):
    view = await view_of(client)
    assert (view["order"]["id"], view["next_order"]["id"], view["fix"]) == ("c1", "c2", "none")
    assert view["route"][-2:] == [[0, 0.002], [0, 0.004]]
    assert (view["eta_s"], view["distance_m"]) == (120, 1200)
    assert view["actions"] == ["accept", "decline", "at_scene", "out_of_service"]


async def test_a_word_that_is_sent_twice_counts_once(client):
    for action, state in [("accept", "responding"), ("at_scene", "on_scene"), ("free", "idle")]:
        for _ in range(2):
            body = {"action": action, "call": "c1"}
            answer = await client.post("/api/crew", json=body, headers=BEARER)
            assert (answer.status, (await answer.json())["state"]) == (200, state)


async def test_reading_needs_the_token(client):
    answer = await client.get("/api/crew")
    assert answer.status == 401
    assert "c1" not in await answer.text()


@pytest.mark.parametrize(
    ("body", "headers", "status", "message"),
    [
        ({"action": "decline"}, {}, 401, "token"),
        ({"action": "decline"}, BEARER | {"Origin": "https://other.example"}, 403, "another site"),
        ({"action": "decline"}, BEARER | {"Content-Type": "text/plain"}, 415, "application/json"),
        ({"action": "x" * 20_000}, BEARER, 413, "at most"),
        ({"action": "fly"}, BEARER, 400, "action"),
        ({"action": "decline", "cal": "c1"}, BEARER, 400, "cal"),
        ({"action": "transporting", "hospital": "none"}, BEARER, 400, "no hospital"),
        ({"action": "free"}, BEARER, 409, "can only say: accept, decline"),
        ({"action": "accept", "call": "c0"}, BEARER, 409, "not this unit's order"),
    ],
)
async def test_a_refusal_names_its_cause_and_changes_nothing(
    client, body, headers, status, message
):
    before = await view_of(client)
    answer = await client.post("/api/crew", json=body, headers=headers)
    assert answer.status == status
    assert message in (await answer.json())["error"]
    assert await view_of(client) == before
