"""Small cities for the centralised policies."""

import networkx as nx

from ambuswarm.core.trip import Trip
from ambuswarm.core.vehicle import State
from ambuswarm.scenario.city import City
from ambuswarm.study.bench.street_grid import GridCalls
from ambuswarm.study.policies.base import Unit, View
from ambuswarm.study.policies.terrain import TerrainCache

from .towns import fleet_at, region_of

THREE_TYPES = """
[[unit_types]]
name = "ALS"
also_serves = ["BLS"]
[[unit_types]]
name = "BLS"
[[unit_types]]
name = "engine"
transports = false
repositions = false
[dispatch]
needs = [["ALS", "engine"], ["BLS"], ["BLS"]]
"""


def city_of(graph, homes, calls=(), *, source=None, types=(), shifts=(), **options):
    options.setdefault("stations", tuple(dict.fromkeys(homes)))
    fleet = fleet_at(graph, homes, types, shifts=shifts)
    return City(region_of(graph, **options), fleet, list(calls), source or GridCalls(graph, 96))


def view_of(graph, vertices, **options):
    """A unit parked idle at each vertex, which is also its home."""
    units = [
        Unit(f"U{index:02}", vertex, State.IDLE, 0.0, Trip.parked(vertex, 0.0))
        for index, vertex in enumerate(vertices)
    ]
    return View(0.0, TerrainCache(region_of(graph, **options)).terrains[0], units, [])


def posts_after(rule, view, **options):
    """Where each idle unit is headed once the rule has spoken."""
    orders = rule(view, **options)
    return [orders.get(unit, unit.destination) for unit in view.idle]


def responses(record):
    """Each call's unit and response time."""
    return {
        entry.call.id: (entry.unit, round(entry.arrived_s - entry.call.received_s, 3))
        for entry in record.calls
    }


def write_scenario(folder, *, name="Gridtown", more=""):
    """A 6 by 6 town with four stations, three units and generated calls of every priority."""
    streets = nx.MultiDiGraph(nx.grid_2d_graph(6, 6), crs="epsg:4326")
    for (column, row), node in streets.nodes(data=True):
        node.update(x=10 + column * 0.005, y=row * 0.005)
    nx.set_edge_attributes(streets, 556.0, "length")
    nx.set_edge_attributes(streets, "residential", "highway")
    nx.write_graphml(nx.convert_node_labels_to_integers(streets), folder / "town.graphml")
    (folder / "stations.csv").write_text(
        "name,lat,lon\nSW,0.005,10.005\nNE,0.02,10.02\nNW,0.02,10.005\nSE,0.005,10.02\n"
    )
    (folder / "hospitals.csv").write_text("name,lat,lon\nGeneral,0.01,10.01\n")
    (folder / "fleet.csv").write_text("unit,station\nA,SW\nB,NE\nC,NE\n")
    (folder / "scenario.toml").write_text(
        f"name = '{name}'\n[map]\nsource = 'town.graphml'\n"
        "[places]\nstations = 'stations.csv'\nhospitals = 'hospitals.csv'\n"
        "[fleet]\nfile = 'fleet.csv'\n"
        f"[calls]\nper_day = 40\ncount = 30\npriority_shares = [0.5, 0.3, 0.2]\n{more}"
    )
    return folder / "scenario.toml"
