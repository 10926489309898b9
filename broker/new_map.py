"""Carrying a journal over to another compilation of its map, whose vertices are numbered anew."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from functools import lru_cache

from msgspec import structs

from ..core.calls import Call
from ..core.errors import InputError
from ..core.graph import RoadGraph
from ..maps.snap import Snapper
from ..maps.store import SAME_AREA_M
from ..records.run import CallRecord
from ..runtime.database import Database, to_json
from ..wire.entries import Entry, Moved, Received, Reported
from ..wire.messages import PositionReport
from .visits import point_of

_ROWS_AT_ONCE = 5000
_LATEST_ENTRIES = 5000


def check_area(database: Database, graph: RoadGraph) -> None:
    """Refuses the journal of another city, of any format, before anything in it changes."""
    rows = database.rows("SELECT json FROM entries ORDER BY number DESC LIMIT ?", _LATEST_ENTRIES)
    entries: list[Entry] = [database.parse(text, Entry) for (text,) in rows]
    found = (each.call if isinstance(each, Received) else point_of(each) for each in entries)
    places = [(place.lat, place.lon) for place in found if place]
    if places and Snapper(graph).snap(*zip(*places, strict=True))[1].min() > SAME_AREA_M:
        raise InputError(
            f"{database.path} was made with a different map, of another area. Start the broker "
            "with that map, or give it another --state."
        )


def place_journal(database: Database, graph: RoadGraph) -> None:
    """Gives each call and position the vertex nearest to it, in one transaction with the hash."""
    with database.writing(durable=True) as connection:
        _JournalPlacer(database, graph).rewrite(connection)
        connection.execute("REPLACE INTO facts VALUES ('map', ?)", [to_json(graph.content_hash)])


class _JournalPlacer:
    def __init__(self, database: Database, graph: RoadGraph) -> None:
        self._database = database
        snapper = Snapper(graph)
        self._nearest = lru_cache(2**16)(lambda lat, lon: int(snapper.snap(lat, lon)[0]))
        # A destination is stored only as a vertex. Its position is known if a call was there,
        # or a unit stood there.
        self._old_vertices: dict[int, tuple[float, float]] = {}

    def rewrite(self, connection: sqlite3.Connection) -> None:
        parse = self._database.parse
        for _, text in self._rows("entries"):
            self._learn(parse(text, Entry))
        for number, text in self._rows("entries"):
            placed = to_json(self._entry(parse(text, Entry)))
            connection.execute("UPDATE entries SET json = ? WHERE number = ?", (placed, number))
        for number, text in self._rows("calls"):
            record: CallRecord = parse(text, CallRecord)
            record.call = self._call(record.call)
            query = "UPDATE calls SET json = ? WHERE number = ?"
            connection.execute(query, (to_json(record), number))
        for name, text in list(self._database.rows("SELECT name, json FROM latest")):
            placed = to_json(self._entry(parse(text, Entry)))
            connection.execute("UPDATE latest SET json = ? WHERE name = ?", (placed, name))

    def _rows(self, table: str) -> Iterator[tuple[int, str]]:
        """A page at a time, since the table changes meanwhile."""
        query, last = f"SELECT number, json FROM {table} WHERE number > ? ORDER BY 1 LIMIT ?", -1
        while page := list(self._database.rows(query, last, _ROWS_AT_ONCE)):
            yield from page
            last = page[-1][0]

    def _learn(self, entry: Entry) -> None:
        if isinstance(entry, Received):
            self._old_vertices[entry.call.vertex] = entry.call.lat, entry.call.lon
        elif (point := point_of(entry)) and not point.vertex_in_s:
            self._old_vertices.setdefault(point.vertex, (point.lat, point.lon))

    def _call(self, call: Call) -> Call:
        return structs.replace(call, vertex=self._nearest(call.lat, call.lon))

    def _entry(self, entry: Entry) -> Entry:
        match entry:
            case Received(call):
                return structs.replace(entry, call=self._call(call))
            case Moved(lat=lat, lon=lon):
                return structs.replace(entry, vertex=self._nearest(lat, lon))
            case Reported(report=PositionReport(point) as report):
                here = point.lat, point.lon
                there = self._old_vertices.get(point.destination, here)
                is_there = point.vertex == point.destination and not point.vertex_in_s
                point = structs.replace(
                    point,
                    vertex=self._nearest(*here),
                    vertex_in_s=0.0,
                    destination=self._nearest(*(here if is_there else there)),
                )
                return structs.replace(entry, report=structs.replace(report, point=point))
        return entry
