"""The Python examples of the released manual, word for word in `examples/`, still run."""

import runpy
import shutil
from pathlib import Path

import networkx as nx
import osmnx
import pytest

import ambuswarm
from ambuswarm.core.auction import assign
from ambuswarm.study.policies import nearest_idle
from support.fleets import run
from support.processes import town_scenario

EXAMPLES = Path(__file__).parent / "examples"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def example(page):
    return runpy.run_path(str(EXAMPLES / f"{page}.txt"))


def test_python():
    names = example("python")
    calls, summary = names["run"].calls, names["run"].summary
    assert calls["response_s"].mean() == pytest.approx(summary["mean_response_s"], abs=0.01)
    assert set(names["run"].tracks["unit"]) == {unit.id for unit in names["city"].fleet}
    assert Path("my-comparison/report.html").is_file()
    assert Path("my-plan/stations.csv").is_file()
    assert assign([[1, 9], [2, 20]]) == [1, 0]


def test_compare():
    names = example("compare")
    change = names["figures"].change("reassign")
    assert change.low <= change.mean <= change.high
    assert {"reassign", "stay"} <= {row["policy"] for row in names["result"].runs()}
    assert Path("reports/python/report.html").is_file()


def test_maps():
    graph = nx.MultiDiGraph(crs="epsg:4326")
    for node in range(3):
        graph.add_node(node, x=9.5 + node / 100, y=47.1)
    nx.add_cycle(graph, range(3), highway="residential", length=1000.0)
    osmnx.save_graphml(graph, "town.graphml")
    edges = [edge for *_, edge in example("maps")["streets"].edges(data=True)]
    assert edges
    for edge in edges:
        assert edge["speed_kph"] == pytest.approx(3.6 * edge["length"] / edge["travel_time"])
        assert edge["speed_kph"] == pytest.approx(25, rel=0.01)


def test_planning():
    assert len(example("planning")["study"].plan.stations) == 6
    assert Path("plans/cover/stations.csv").is_file()


def test_run_folder(tmp_path):
    assert run("simulate", town_scenario(tmp_path), "--calls", 5, "--out", "runs/swarm") == 0
    stored = example("run-folder")["run"]
    assert len(stored.calls) == stored.summary["served"] == 5


def test_policies(tmp_path):
    shutil.copy(EXAMPLES / "policies.txt", "mine.py")
    scenario = town_scenario(tmp_path)
    for number, policy in enumerate(["mine.py:policy", "nearest+mine.py:nearest_station"]):
        assert run("simulate", scenario, "--policy", policy, "--out", f"runs/{number}") == 0
        assert ambuswarm.open_run(f"runs/{number}").summary["served"] == 20


def test_the_terrain_of_a_policy(tmp_path):
    seen = []

    def look(view):
        seen.append(view.terrain)
        return {}

    city = ambuswarm.load_scenario(town_scenario(tmp_path))
    ambuswarm.simulate(city, policy=ambuswarm.Policy("look", nearest_idle, look), calls=1)
    terrain = seen[0]
    assert terrain.region is city.region
    assert set(terrain.stations) <= set(terrain.sites)
    assert terrain.to_zones_s(terrain.stations.tolist()).shape == (3, len(terrain.zones))
    assert terrain.shares.sum() == pytest.approx(1)
