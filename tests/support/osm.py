"""Small OpenStreetMap files, and travel times from OSMnx and NetworkX to check them against."""

import random
from itertools import pairwise
from xml.etree.ElementTree import Element, SubElement, tostring

import networkx as nx
import osmnx

from ambuswarm.maps.speeds import DEFAULT_SPEEDS_KMH
from support.towns import as_networkx

STEP = 0.001  # degrees: 111 m north, or 76 m east


def at(x, y):
    """The (lat, lon) of a point given in steps from the corner of the test area."""
    return round(47 + y * STEP, 7), round(9 + x * STEP, 7)


class Extract:
    """Points are (x, y) in steps. Ways that name the same point share a node."""

    def __init__(self):
        self.nodes = {}  # the id of each point
        self.node_tags = {}
        self.ways = []  # (node ids, tags); the id is the position, from 1
        self.relations = []  # (way ids, tags)
        self.absent = set()  # points whose nodes are left out of the file

    def node(self, point, **tags):
        number = self.nodes.setdefault(point, len(self.nodes) + 1)
        self.node_tags.setdefault(number, {}).update(tags)
        return number

    def way(self, *points, **tags):
        self.ways.append(([self.node(point) for point in points], tags))
        return len(self.ways)

    def road(self, *points, highway="residential", **tags):
        self.way(*points, highway=highway, **tags)
        return self

    def area(self, x, y, side=1, **tags):
        return self.way((x, y), (x + side, y), (x + side, y + side), (x, y + side), (x, y), **tags)

    def elements(self):
        """As Overpass gives them in JSON."""
        for point, number in self.nodes.items():
            if point not in self.absent:
                lat, lon = at(*point)
                tags = self.node_tags[number]
                yield {"type": "node", "id": number, "lat": lat, "lon": lon, "tags": tags}
        for number, (nodes, tags) in enumerate(self.ways, 1):
            yield {"type": "way", "id": number, "nodes": nodes, "tags": tags}
        for number, (ways, tags) in enumerate(self.relations, 1):
            members = [{"type": "way", "ref": way, "role": "outer"} for way in ways]
            yield {"type": "relation", "id": number, "members": members, "tags": tags}

    def xml(self, order=list):
        root = Element("osm", version="0.6")
        for each in order(list(self.elements())):
            given = {key: str(each[key]) for key in ("id", "lat", "lon") if key in each}
            element = SubElement(root, each["type"], given)
            for node in each.get("nodes", []):
                SubElement(element, "nd", ref=str(node))
            for member in each.get("members", []):
                SubElement(element, "member", {key: str(value) for key, value in member.items()})
            for key, value in each["tags"].items():
                SubElement(element, "tag", k=key, v=value)
        return tostring(root, encoding="unicode")

    def write(self, folder, name="town.osm"):
        (folder / name).write_text(self.xml(), encoding="utf-8")
        return folder / name


def block():
    """A two-way ring round one block, from (0, 0) to (3, 3)."""
    return Extract().road((0, 0), (3, 0), (3, 3), (0, 3), (0, 0))


def random_town(seed, side=6):
    """Bent, long, doubled and looping streets, under tags that OSMnx reads as we do."""
    chance = random.Random(seed)
    town = Extract()
    lines = [0]
    while len(lines) < side:
        lines.append(lines[-1] + chance.choice([1, 2, 9]))
    streets = [((a, c), (b, c)) for a, b in pairwise(lines) for c in lines]
    streets += [(a[::-1], b[::-1]) for a, b in streets]
    loops = [(start, start) for start, _ in chance.sample(streets, 2)]
    for start, end in [
        *chance.sample(streets, len(streets) - 6),
        *chance.sample(streets, 4),
        *loops,
    ]:
        bends = [
            tuple(
                round((a + b) / 2 + chance.uniform(-0.4, 0.4), 4)
                for a, b in zip(start, end, strict=True)
            )
            for _ in range(2 if start == end else chance.randrange(3))
        ]
        tags = chance.choice(
            [{}] * 6 + [{"oneway": "yes"}, {"oneway": "-1"}, {"junction": "roundabout"}]
        )
        limit = chance.choice(
            [{}, {}, {"maxspeed": "20"}, {"maxspeed": "30 mph"}, {"maxspeed": "70|100"}]
        )
        highway = chance.choice(["residential", "residential", "primary", "tertiary_link"])
        town.road(start, *bends, end, highway=highway, **tags, **limit)
    return town


def vertex_at(graph, x, y):
    return [graph.position(vertex) for vertex in range(graph.vertex_count)].index(at(x, y))


def seconds_between(graph, start, end):
    ends = vertex_at(graph, *start), vertex_at(graph, *end)
    return nx.dijkstra_path_length(as_networkx(graph), *ends) / 1000


def timed_by_osmnx(streets):
    """An OSMnx graph at our default speeds."""
    links = {f"{name}_link": kmh for name, kmh in DEFAULT_SPEEDS_KMH.items()}
    osmnx.add_edge_speeds(streets, hwy_speeds=DEFAULT_SPEEDS_KMH | links)
    return osmnx.add_edge_travel_times(streets)


def paired_times_s(graph, oracle, sources=5):
    """Our times and the oracle's, from a few of the points that both hold to all of them."""
    vertices = {graph.position(vertex): vertex for vertex in range(graph.vertex_count)}
    positions = {n: (round(v["y"], 7), round(v["x"], 7)) for n, v in oracle.nodes(data=True)}
    shared = {node: vertices[point] for node, point in positions.items() if point in vertices}
    # The other vertices are our cuts in long streets.
    assert len(shared) > graph.vertex_count / 5
    roads = as_networkx(graph)
    ours, theirs = [], []
    for source in random.Random(0).sample(sorted(shared), sources):
        ours_ms = nx.single_source_dijkstra_path_length(roads, shared[source])
        theirs_s = nx.single_source_dijkstra_path_length(oracle, source, weight="travel_time")
        ours += [ours_ms[vertex] / 1000 for vertex in shared.values()]
        theirs += [theirs_s[node] for node in shared]
    return ours, theirs
