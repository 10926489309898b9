"""The first release's journal and record, on a map of the same town whose vertices differ."""

import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from msgspec import structs

from ambuswarm.agents.shell.new_map import RecordPlacer
from ambuswarm.agents.shell.state_store import StateStore
from ambuswarm.broker.journal import Journal
from ambuswarm.broker.state import BrokerState
from ambuswarm.broker.visits import point_of
from ambuswarm.core.errors import InputError
from ambuswarm.core.graph import RoadGraph
from ambuswarm.core.region import Region, RoutingCache
from ambuswarm.core.trip import Trip
from ambuswarm.core.vehicle import State
from ambuswarm.scenario.kit import open_kit

EXAMPLES = Path(__file__).parent
KIT = open_kit(EXAMPLES / "kit-v1")
OLD = KIT.region.graph
LAST = OLD.vertex_count - 1


def renumbered(north=0.0):
    """Vertex `v` becomes `LAST - v`."""
    return RoadGraph.from_edges(
        lat=OLD.lat[::-1] + north,
        lon=OLD.lon[::-1],
        tail=LAST - OLD.tail,
        head=LAST - OLD.head,
        travel_ms=OLD.travel_ms,
        length_m=OLD.length_m,
    )


def journal(folder, graph):
    return closing(Journal(folder, map_hash=graph.content_hash, graph=graph))


def record(folder, graph):
    placer = RecordPlacer(RoutingCache(Region(graph, KIT.region.config)), KIT.units[0].station)
    return closing(StateStore(folder, unit="U00", map_hash=graph.content_hash, placer=placer))


def test_a_journal_keeps_every_call_and_position(tmp_path):
    old, new = (shutil.copytree(EXAMPLES / "journal-v1", tmp_path / name) for name in "ab")
    with pytest.raises(InputError, match="of another area"):
        journal(new, renumbered(north=1))
    with journal(old, OLD) as before, journal(new, renumbered()) as after:
        calls = BrokerState(after).calls
        for expected in BrokerState(before).calls.values():
            expected.call = structs.replace(expected.call, vertex=LAST - expected.call.vertex)
            assert calls.pop(expected.call.id) == expected
        pairs = zip(before.entries(), after.entries(), strict=True)
        points = [(point_of(a), point_of(b)) for a, b in pairs if point_of(a)]
    assert (len(points) > 5, calls) == (True, {})
    for was, now in points:
        assert (now.lat, now.lon, now.time_s, now.call) == (was.lat, was.lon, was.time_s, was.call)
        if not was.vertex_in_s:
            assert now.vertex == LAST - was.vertex
        if was.call:
            assert now.destination == LAST - was.destination
    Journal(new, map_hash=renumbered().content_hash).close()


def test_a_record_keeps_its_patient_and_its_calls(tmp_path):
    old, new = (shutil.copytree(EXAMPLES / "record-v1", tmp_path / name) for name in "ab")
    with pytest.raises(InputError, match="has a patient on board"):
        record(new, renumbered(north=1))
    with record(new, renumbered()):
        pass  # and a second start must not move it again
    with record(old, OLD) as before, record(new, renumbered()) as after:
        was, now = before.durable, after.durable
        assert after.clock == before.clock
    assert (now.status.state, now.status.since_s) == (State.HANDOVER, was.status.since_s)
    assert now.status.trip.vertices == [LAST - was.status.hospital.vertex]
    assert now.status.trip.odometer_m == was.status.trip.odometer_m[-1:]
    assert [(c.id, c.vertex) for c in now.calls] == [(c.id, LAST - c.vertex) for c in was.calls]
    assert [number for number, _ in now.unsent] == [number for number, _ in was.unsent]


@pytest.mark.parametrize("evidence", ["stored", "cached map", "none"])
def test_a_drive_to_hospital_goes_on_from_where_it_was(tmp_path, monkeypatch, evidence):
    monkeypatch.setenv("AMBUSWARM_CACHE", str(tmp_path))
    folder = shutil.copytree(EXAMPLES / "record-v1", tmp_path / "unit")
    if evidence == "cached map":
        shutil.copytree(EXAMPLES / "kit-v1", tmp_path / "maps")
    with record(folder, OLD) as store:
        status = store.durable.status
        goal = status.hospital.vertex
        start = max(0, LAST, key=lambda vertex: abs(vertex - goal))
        lat, lon = OLD.position(start)
        call = structs.replace(status.call, lat=lat, lon=lon, vertex=start)
        trip = Trip.parked(start, 0).divert(RoutingCache(KIT.region).router(0), goal, 0)
        status = structs.replace(status, state=State.TRANSPORTING, since_s=0, trip=trip, call=call)
        moving = structs.replace(store.durable, status=status, saved_s=trip.times_s[2])
    placer = RecordPlacer(RoutingCache(KIT.region), KIT.units[0].station)
    options = {"placer": placer} if evidence == "stored" else {}
    with closing(StateStore(folder, unit="U00", map_hash=OLD.content_hash, **options)) as store:
        store.store(moving, store.clock, {})
    with record(folder, graph := renumbered()) as store:
        after = store.durable.status.trip
    assert np.allclose(after.locate(graph, moving.saved_s), trip.locate(OLD, moving.saved_s))
    assert (after.destination, after.end_s) == (LAST - goal, pytest.approx(trip.end_s))
    assert (after.vertices[0] == LAST - start) == (evidence == "none")
