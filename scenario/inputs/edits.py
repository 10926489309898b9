"""A scenario's hospitals, stations and fleet, changed as its entries say."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import count

import numpy as np
from msgspec.structs import replace

from ...core.errors import InputError
from ...core.region import HospitalTerms, Place, UnitSpec
from ...core.wording import counted, listed, quoted
from ..settings.edits import PlaceEdit, StationEntry, UnitsEntry
from ..settings.kinds import MAX_UNITS
from ..settings.rules import at_key
from ..settings.schema import Settings
from ..tables.coordinates import RoadSnapper
from ..tables.lists import find_name
from ..tables.shift_text import parse_shifts, with_shifts
from .fleet import check_unit_name
from .read import NO_HOSPITAL, Inputs, place_of

# Given the stations and the fleet so far, the homes of so many more units of a type.
ChooseHomes = Callable[[Sequence[Place], Sequence[UnitSpec], str, int], list[Place]]


def _put(places: dict[str, Place], entry: PlaceEdit, snapper: RoadSnapper) -> Place:
    """Adds a place, or moves the one of that name."""
    name = next((it for it in places if it.casefold() == entry.name.casefold()), entry.name)
    places[name] = replace(place_of(entry, snapper), name=name)
    return places[name]


def edit_hospitals(settings: Settings, inputs: Inputs) -> Inputs:
    """A closed hospital keeps its terms, so that calls may still name it and its specialities."""
    places, terms = {place.name: place for place in inputs.hospitals}, dict(inputs.hospital_terms)
    for entry in settings.hospitals:
        with at_key(entry.key):
            if entry.lat is None:
                name = find_name(entry.name, places, "hospital", if_none="Give lat and lon.")
            else:
                name = _put(places, entry, inputs.snapper).name
        given = entry.model_dump(include={"specialities", "handover_s"}, exclude_none=True)
        if given or entry.closed:
            terms[name] = replace(terms.get(name, HospitalTerms()), **given)
        if entry.closed:
            del places[name]
    spellings: dict[str, str] = {}  # a speciality has one, whatever the case of its letters
    for name, own in terms.items():
        alike = (spellings.setdefault(it.casefold(), it) for it in own.specialities)
        terms[name] = replace(own, specialities=tuple(dict.fromkeys(alike)))
    notes = [note for note in inputs.notes if note != NO_HOSPITAL or not places]
    notes += [NO_HOSPITAL] * (bool(inputs.hospitals) and not places)
    return dataclasses.replace(
        inputs, hospitals=tuple(places.values()), hospital_terms=terms, notes=tuple(notes)
    )


class FleetEditor:
    """A file's entries apply after those of the file that it extends. In each, stations open and
    move, then units change, and then stations close."""

    def __init__(
        self,
        settings: Settings,
        stations: Sequence[Place],
        fleet: Sequence[UnitSpec],
        snapper: RoadSnapper,
        choose_homes: ChooseHomes,
    ) -> None:
        self._stations = {place.name: place for place in stations}
        self._units = {unit.id: unit for unit in fleet}
        self._types = [kind.name for kind in settings.unit_types]
        self._invented = {name.casefold() for name in settings.invented_stations}
        self._snapper = snapper
        self._choose_homes = choose_homes
        self.notes: list[str] = []
        closing = [entry for entry in settings.stations if entry.closed]
        steps: list[StationEntry | UnitsEntry]
        steps = [*(it for it in settings.stations if not it.closed), *settings.units, *closing]
        for entry in sorted(steps, key=lambda step: step.depth):
            with at_key(entry.key):
                if isinstance(entry, UnitsEntry):
                    self._change_units(entry)
                elif entry.closed:
                    self._close(
                        entry, {it.name.casefold() for it in closing if it.depth == entry.depth}
                    )
                else:
                    self._open(entry)
        if not self._units:
            raise InputError("The changes leave no unit in the fleet.")

    @property
    def stations(self) -> tuple[Place, ...]:
        return tuple(self._stations.values())

    @property
    def fleet(self) -> tuple[UnitSpec, ...]:
        return tuple(self._units.values())

    def _station(self, name: str) -> Place:
        return self._real(self._stations[find_name(name, self._stations, "station")])

    def _real(self, station: Place) -> Place:
        if station.name.casefold() in self._invented:
            raise InputError(
                f"the station {quoted(station.name)} was invented by `calibrate`, which had no "
                "list of stations, so a question about it has no true answer. List the service's "
                "stations under [places] in the first scenario, and calibrate again."
            )
        return station

    def _units_at(self, station: Place) -> list[UnitSpec]:
        return [unit for unit in self._units.values() if unit.station.name == station.name]

    def _open(self, entry: StationEntry) -> None:
        station = self._real(_put(self._stations, entry, self._snapper))
        self._units |= {it.id: replace(it, station=station) for it in self._units_at(station)}

    def _close(self, entry: StationEntry, closing: set[str]) -> None:
        station = self._stations.pop(self._station(entry.name).name)
        others = [place for place in self.stations if place.name.casefold() not in closing]
        if not others:
            raise InputError("every station would be closed.")
        units, wish = self._units_at(station), entry.units_to or "nearest"
        names = listed(unit.id for unit in units)
        if wish == "none":
            self._remove(units)
            return
        if wish == "nearest":
            lat, lon = np.array([(it.lat, it.lon) for it in (station, *others)]).T
            points_m = self._snapper.graph.project_m(lat, lon)
            home = others[int(np.hypot(*(points_m[1:] - points_m[0]).T).argmin())]
        else:
            home = self._station(find_name(wish, [place.name for place in others], "open station"))
        self._units |= {unit.id: replace(unit, station=home) for unit in units}
        if units:
            self.notes.append(
                f"Closed {quoted(station.name)}, and moved {names} to {quoted(home.name)}."
            )

    def _change_units(self, entry: UnitsEntry) -> None:
        advice = "Give the scenario [[unit_types]]."
        kind = entry.type and find_name(entry.type, self._types, "unit type", if_none=advice)
        station = self._station(entry.station) if entry.station else None
        if entry.add:
            self._add(entry, entry.add, kind or "", station)
            return
        units = self.fleet
        if entry.name:
            units = (self._units[find_name(entry.name, self._units, "unit")],)
        if entry.remove:
            first_type = next(iter(self._types), "")
            units = tuple(
                unit
                for unit in units
                if kind in (None, unit.type or first_type) and station in (None, unit.station)
            )
            self._remove(_to_remove(units, len(units) if entry.remove is True else entry.remove))
            return
        unit = replace(units[0], station=station or units[0].station, type=kind or units[0].type)
        shifts = entry.shifts
        self._units[unit.id] = unit if shifts is None else with_shifts(unit, parse_shifts(shifts))

    def _add(self, entry: UnitsEntry, number: int, kind: str, station: Place | None) -> None:
        if len(self._units) + number > MAX_UNITS:
            raise InputError(f"a fleet has at most {MAX_UNITS:,} units.")
        if entry.name and number == 1 and entry.name in self._units:
            raise InputError(f"there is a unit {quoted(entry.name)} already.")
        names = self._new_names(entry.name, is_numbered=number > 1)
        shifts, added = parse_shifts(entry.shifts or ""), []
        homes = (
            [station] * number
            if station
            else self._choose_homes(self.stations, self.fleet, kind, number)
        )
        for home in homes:
            unit = with_shifts(UnitSpec(check_unit_name(next(names)), home, type=kind), shifts)
            self._units[unit.id] = unit
            added.append(f"{unit.id} at {quoted(home.name)}")
        self.notes.append(f"Added {listed(added)}.")

    def _new_names(self, stem: str | None, *, is_numbered: bool) -> Iterator[str]:
        if stem and not is_numbered:
            return iter([stem])
        names = (f"{stem or 'New'}-{number}" for number in count(1))
        return (name for name in names if name not in self._units)

    def _remove(self, units: Sequence[UnitSpec]) -> None:
        for unit in units:
            del self._units[unit.id]
        if units:
            self.notes.append(f"Removed {listed(unit.id for unit in units)}.")


def _to_remove(units: Sequence[UnitSpec], number: int) -> list[UnitSpec]:
    """Picks each unit from the station that has the most, and there the last in the fleet."""
    if not 0 < number <= len(units):
        raise InputError(f"the fleet has {counted(len(units), 'such unit')} to remove.")
    seen: Counter[str] = Counter()
    ranks = []
    for index, unit in enumerate(units):
        seen[unit.station.name] += 1
        ranks.append((seen[unit.station.name], index))
    return [units[index] for _, index in sorted(ranks, reverse=True)[:number]]
