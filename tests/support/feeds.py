"""Feeds for a shadow: written by hand for a town that is one street, or made from a run."""

import csv
import json
from contextlib import closing
from datetime import UTC, datetime, timedelta

from msgspec import structs

from ambuswarm.scenario.city import City
from ambuswarm.shadow.feed import parse_event
from ambuswarm.shadow.findings import ShadowFindings
from ambuswarm.shadow.intake import FeedIntake
from ambuswarm.shadow.names import Names
from ambuswarm.shadow.store import ShadowStore
from ambuswarm.shadow.watch import Watch
from support.towns import fleet_at, line, region_of

START = datetime(2024, 1, 1, 8, tzinfo=UTC)


def street_town(homes=(0, 10, 20), types=(), fleet_options=None, **options):
    """21 junctions in a row, a minute apart, with a hospital at the first. Units are A, B, C..."""
    graph = line(21)
    fleet = fleet_at(graph, homes, types, **(fleet_options or {}))
    fleet = tuple(structs.replace(it, id="ABCDEF"[n]) for n, it in enumerate(fleet))
    return City(region_of(graph, stations=homes, **options), fleet, (), None)


def _event(kind, time_s, **keys):
    time = (START + timedelta(seconds=time_s)).replace(tzinfo=None).isoformat()
    return {"type": kind, "time": time, **keys}


def call(time_s, name, x, **keys):
    return _event("call", time_s, id=name, **{"lat": 0.0, "lon": x * 0.002, "priority": 1} | keys)


def cancel(time_s, name):
    return _event("cancel", time_s, id=name)


def position(time_s, unit, x, **keys):
    return _event("position", time_s, unit=unit, **{"lat": 0.0, "lon": x * 0.002} | keys)


def status(time_s, unit, word, name=None):
    return _event("status", time_s, unit=unit, status=word, call=name)


AT_HOME = [position(0, "A", 0), position(0, "B", 10), position(0, "C", 20)]


class Shadowing:
    """A shadow in this process, which does all its work after each batch of events."""

    def __init__(self, city, folder, names=None):
        self.store = ShadowStore(folder)
        self.watch = Watch(city, self.store)
        self.intake = FeedIntake(self.watch.facts, Names(city.fleet, names))

    def give(self, *events):
        receipt = self.intake.take(map(parse_event, events))
        for _ in self.watch.steps():
            pass
        return receipt

    def choices(self):
        return {
            it.call: (it.advised_unit, it.advised_eta_s, it.sent_unit, it.sent_eta_s)
            for it in self.store.advice()
        }

    def close(self):
        self.store.close()


def findings_of(city, folder, events):
    with closing(Shadowing(city, folder)) as shadow:
        shadow.give(*events)
        return ShadowFindings.of(shadow.watch.facts)


def write_events(path, events):
    path.write_text("".join(json.dumps(event) + "\n" for event in events))
    return path


def read_events(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))
