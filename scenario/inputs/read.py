"""The tables that a scenario names, read and placed on its map."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar
from zoneinfo import ZoneInfo

import numpy as np
from msgspec.structs import replace

from ...core.errors import InputError
from ...core.graph import Floats, RoadGraph
from ...core.region import HospitalTerms, Place, UnitSpec
from ...core.wording import counted, listed, quoted
from ...maps.cache import cache_folder
from ...maps.store import CompiledMap, Facility
from ..settings.edits import PlaceEdit
from ..settings.rules import at_key
from ..settings.schema import PlaceEntry, Settings
from ..tables.coordinates import RoadSnapper
from ..tables.import_report import ImportReport
from ..tables.table import names_a_flag
from .call_log import CallLog
from .fleet import read_fleet
from .places import distinct_names, read_places_and_terms, read_survival_table, read_weights
from .read_log import read_call_log

NO_HOSPITAL = "There is no hospital, so no patient is transported. List some under [places]."

_Table = TypeVar("_Table")


@dataclass(frozen=True, eq=False)
class Inputs:
    """What a scenario does not name is empty or None."""

    graph: RoadGraph
    snapper: RoadSnapper
    hospitals: tuple[Place, ...]
    hospital_terms: dict[str, HospitalTerms]
    stations: tuple[Place, ...]
    posts: tuple[Place, ...]
    fleet: tuple[UnitSpec, ...]
    calls: CallLog | None
    history: CallLog | None
    sample: CallLog | None  # what generated calls resemble, if not the history
    weights: dict[Path, Floats]  # for each file, by vertex
    survival_table: tuple[tuple[float, float], ...]
    notes: tuple[str, ...]

    @property
    def workload(self) -> CallLog | None:
        """The log that gives the rate of calls, and any background work."""
        return self.sample or self.history or self.calls


def read_inputs(settings: Settings, compiled: CompiledMap) -> Inputs:
    try:
        return _read_inputs(settings, compiled)
    except InputError as error:
        if not names_a_flag(error):
            raise
        raise InputError(
            f"{error} The flag is for `ambuswarm calls import` or `init`, which write a clean copy."
        ) from None


def _read_inputs(settings: Settings, compiled: CompiledMap) -> Inputs:
    snapper = RoadSnapper(compiled.graph, settings.map.max_snap_m)
    reader = _InputReader(snapper, ZoneInfo(settings.timezone))
    hospitals = reader.places(settings.places.hospitals, compiled.hospitals, kind="hospital")
    if not hospitals and any(settings.service.transport_share):
        reader.notes.append(NO_HOSPITAL)
    stations = reader.places(settings.places.stations, compiled.stations, kind="station")
    posts, survival = settings.positioning.posts, settings.survival
    weight_files = [
        settings.demand.weights,
        *(it.weights for it in settings.periods),
        *(it.weights for it in settings.unit_types),
    ]
    types = [kind.name for kind in settings.unit_types]
    homes = {place.name.casefold(): place for place in stations}
    for entry in settings.stations:  # a fleet file may name a station that an entry adds
        if entry.lat is not None and entry.name.casefold() not in homes:
            with at_key(entry.key):
                homes[entry.name.casefold()] = place_of(entry, snapper)
    homes_known = list(dict.fromkeys([*stations, *homes.values()]))
    sample, file = settings.demand.sample, settings.calls.file
    calls = reader.calls(file, needs_priorities=True)
    return Inputs(
        graph=compiled.graph,
        snapper=snapper,
        hospitals=hospitals,
        hospital_terms=reader.hospital_terms,
        stations=stations,
        posts=() if isinstance(posts, str) else reader.places(posts, (), kind="post"),
        fleet=reader.noted(read_fleet(settings.fleet.file, homes_known, types=types))
        if settings.fleet.file
        else (),
        calls=calls,
        sample=calls if sample == file else reader.calls(sample, needs_priorities=True),
        history=reader.calls(settings.demand.history, needs_priorities=False),
        weights={path: reader.weights(path) for path in dict.fromkeys(weight_files) if path},
        survival_table=read_survival_table(survival.file)
        if survival.file
        else survival.table or (),
        notes=tuple(reader.notes),
    )


def place_sites(
    sites: Sequence[Facility], snapper: RoadSnapper
) -> tuple[tuple[Place, ...], list[str]]:
    """Returns the sites that lie near a road, and the names of the rest."""
    lat, lon = np.array([(site.lat, site.lon) for site in sites]).reshape(-1, 2).T
    vertices, distances_m = snapper.snap(lat, lon)
    names = distinct_names(site.name for site in sites)
    places = list(map(Place, names, lat.tolist(), lon.tolist(), vertices.tolist()))
    is_near = (distances_m <= snapper.max_snap_m).tolist()
    return (
        tuple(place for place, near in zip(places, is_near, strict=True) if near),
        [name for name, near in zip(names, is_near, strict=True) if not near],
    )


def place_of(entry: PlaceEntry | PlaceEdit, snapper: RoadSnapper, *, kind: str = "place") -> Place:
    lat, lon = entry.lat or 0.0, entry.lon or 0.0
    vertices, distances_m = snapper.snap(np.array([lat]), np.array([lon]))
    if distances_m[0] > snapper.max_snap_m:
        raise InputError(
            f"The {kind} {quoted(entry.name)} is farther from the map's roads than max_snap_m, "
            f"{snapper.max_snap_m:g} m. Check that lat and lon are not swapped."
        )
    return Place(entry.name, lat, lon, int(vertices[0]))


def tagged_places(
    sites: Sequence[Facility], snapper: RoadSnapper, *, kind: str
) -> tuple[tuple[Place, ...], list[str]]:
    """The map's own hospitals or stations, and what to tell the user of them."""
    places, far = place_sites(sites, snapper)
    names = listed((quoted(place.name) for place in places), limit=4)
    notes = [f"Took {counted(len(places), kind)} from the map's tags: {names}."] * bool(places)
    if far:
        notes.append(
            f"Left out {counted(len(far), kind)} of the map, farther from its connected roads "
            f"than max_snap_m: {listed(map(quoted, far), limit=4)}."
        )
    return places, notes


class _InputReader:
    def __init__(self, snapper: RoadSnapper, zone: ZoneInfo) -> None:
        self._snapper = snapper
        self._zone = zone
        self.notes: list[str] = []
        self.hospital_terms: dict[str, HospitalTerms] = {}

    def noted(self, reading: tuple[_Table, ImportReport]) -> _Table:
        table, report = reading
        self.notes += report.sentences(with_columns=not report.columns_were_plain())
        if report.skipped:
            # A run must not write beside its scenario, which may be shared or read-only.
            key = hashlib.sha256(bytes(report.path.resolve())).hexdigest()[:12]
            path = cache_folder().with_name("skipped") / f"{key}.csv"
            with suppress(InputError, OSError):
                report.write_skipped(path)
                self.notes.append(f"{report.path.name}: The skipped rows are listed in {path}.")
        return table

    def places(
        self, given: Path | tuple[PlaceEntry, ...] | None, tagged: Sequence[Facility], *, kind: str
    ) -> tuple[Place, ...]:
        if given is None:
            places, notes = tagged_places(tagged, self._snapper, kind=kind)
            self.notes += notes
            return places
        if isinstance(given, Path):
            places, terms = self.noted(read_places_and_terms(given, self._snapper, kind=kind))
            self.hospital_terms |= terms
            return places
        names = distinct_names(entry.name for entry in given)
        found = (place_of(entry, self._snapper, kind=kind) for entry in given)
        return tuple(replace(place, name=name) for place, name in zip(found, names, strict=True))

    def calls(self, path: Path | None, *, needs_priorities: bool) -> CallLog | None:
        if path is None:
            return None
        log, report = read_call_log(path, snapper=self._snapper, zone=self._zone, trust_clean=True)
        if not needs_priorities:
            report.priority_warning = None
        return self.noted((log, report))

    def weights(self, path: Path) -> Floats:
        points = self.noted(read_weights(path, self._snapper))
        by_vertex = np.bincount(points.vertices, points.weights, self._snapper.graph.vertex_count)
        return by_vertex.astype(np.float64)
