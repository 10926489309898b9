"""A stand-in for Nominatim and Overpass on loopback, which serves one `Extract`."""

import json
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlsplit

import shapely

STATUS = "Connected as: 1\nCurrent time: -\nAnnounced endpoint: none\nRate limit: 2\n2 slots\n"
_CONDITION = re.compile(r"""\[(~?)["']([^"']+)["']([~=])["']([^"']+)["']\]""")


def _matches(tags, statement):
    """Whether the tags meet each of an Overpass statement's conditions."""
    return all(
        any(
            (re.search(key, k) if key_is_pattern else key == k)
            and (re.search(value, v) if operator == "~" else value == v)
            for k, v in tags.items()
        )
        for key_is_pattern, key, operator, value in _CONDITION.findall(statement)
    )


def _select(extract, query):
    """The elements whose tags the query asks for, wherever they are, with their nodes."""
    statements = re.findall(r"(node|way)(\[.*?\])\(poly:", query)
    elements = list(extract.elements())
    found = [
        each
        for each in elements
        if any(kind == each["type"] and _matches(each["tags"], rest) for kind, rest in statements)
    ]
    nodes = {node for each in found for node in each.get("nodes", [])}
    return [e for e in elements if e in found or (e["type"] == "node" and e["id"] in nodes)]


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        address = urlsplit(self.path)
        if address.path.endswith("/status"):
            self._answer(200, STATUS)
            return
        name = parse_qs(address.query)["q"][0]
        self._answer(200, json.dumps([_place(name, shape) for shape in self._shapes(name)]))

    def do_POST(self):
        query = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())["data"][0]
        self.server.queries.append(query)
        answer = json.dumps({"elements": _select(self.server.extract, query)})
        self._answer(*self.server.failure or (200, answer))

    def _shapes(self, name):
        return [self.server.places[name]] if name in self.server.places else []

    def _answer(self, status, text):
        self.send_response(status)
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


def _place(name, shape):
    west, south, east, north = shape.bounds
    return {
        "display_name": f"{name}, Testland",
        "importance": 1,
        "lat": south,
        "lon": west,
        "boundingbox": [south, north, west, east],
        "geojson": shapely.geometry.mapping(shape),
    }


@contextmanager
def map_server(extract, places):
    """`places` holds shapes by name. Set `.failure` to a (status, body) for Overpass to give."""
    with HTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.extract, server.places, server.queries, server.failure = extract, places, [], None
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
