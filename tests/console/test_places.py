from contextlib import asynccontextmanager

from aiohttp.test_utils import TestClient, TestServer

from ambuswarm.console.api import build_app
from ambuswarm.scenario.kit import open_kit, write_broker_kit
from ambuswarm.study.cities import open_city
from support.live import broker_shell
from support.processes import named_town_scenario, town_scenario


@asynccontextmanager
async def deployed(scenario):
    """A broker that has only its kit."""
    folder = scenario.parent
    (folder / "kit").mkdir()
    write_broker_kit(folder / "kit", open_city(scenario))
    (folder / "town.ambumap").unlink()
    async with (
        broker_shell(open_kit(folder / "kit"), folder / "state") as shell,
        TestClient(TestServer(build_app(shell, token=None))) as client,
    ):
        yield lambda **query: client.get("/api/places", params=query)


async def test_a_broker_finds_a_junction_from_its_kit(tmp_path):
    async with deployed(named_town_scenario(tmp_path)) as ask:
        found = await (await ask(q="chesnut & penuelas")).json()
        best = found["places"][0]
        assert (best["name"], found["note"]) == ("Chestnut Street & Peñuelas Avenue", None)
        assert (best["lat"], best["lon"]) == (0.004, 0.006)
        assert len((await (await ask(q="street", limit=2)).json())["places"]) == 2
        assert [(await ask(**query)).status for query in ({}, {"q": "x" * 301})] == [400, 400]


async def test_a_map_with_no_names_says_so_and_still_has_its_hospitals(tmp_path):
    async with deployed(town_scenario(tmp_path)) as ask:
        found = await (await ask(q="genral")).json()
    assert [(place["name"], place["kind"]) for place in found["places"]] == [
        ("General", "hospital")
    ]
    assert "no street names" in found["note"]
