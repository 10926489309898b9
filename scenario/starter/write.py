"""A first scenario from the user's own files, with a clean copy of each table."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...core.region import HospitalTerms, Place, UnitSpec
from ...core.rules import ANY_AMBULANCE
from ...core.wording import counted, listed, quoted
from ...maps.load import is_download
from ...maps.store import SUFFIX, CompiledMap, Facility, save_map
from ...runtime.csv_files import write_csv
from ...runtime.files import user_path
from ..demand.estimates import learn_service
from ..demand.sizing import choose_scale
from ..inputs.call_log import CallLog
from ..inputs.fleet import fleet_table, read_fleet
from ..inputs.places import read_places_and_terms, read_weights
from ..inputs.read import NO_HOSPITAL, tagged_places
from ..inputs.read_log import read_call_log
from ..inputs.reading import LOGS, READING_NAME, is_edited, reading_note, reading_text
from ..settings.file import parse_settings
from ..tables.coordinates import RoadSnapper
from ..tables.import_report import ImportReport
from ..tables.lists import parse_needs
from ..tables.local_time import nearest_zone
from ..tables.table import TableOptions, names_a_flag
from .call_import import describe_calls, refuse_overwriting, remove_old_skips, skipped_path
from .template import ASSUMED_NOTE, scenario_text

SCENARIO_NAME = "scenario.toml"

_FEWEST_CALLS_TO_SPLIT = 20


@dataclass(frozen=True, kw_only=True)
class Request:
    map_source: str
    map_keys: Mapping[str, Any] = field(default_factory=dict)  # others of [map]
    tables: Mapping[str, tuple[Path, TableOptions]] = field(default_factory=dict)  # by table
    name: str | None = None
    timezone: str | None = None
    units: int | None = None
    per_day: float | None = None


def name_of_map(source: str) -> str:
    """`san-francisco` for `maps/san-francisco-latest.osm.pbf` or "San Francisco, USA"."""
    stem = source.split(",")[0] if is_download(source) else Path(source).name.split(".")[0]
    name = re.sub(r"[\W_]+", "-", stem.lower()).strip("-").removesuffix("-latest")[:60]
    return name if re.search(r"[^\W\d]", name) else "city"


def write_starter(
    request: Request, compiled: CompiledMap, out: Path, *, force: bool
) -> tuple[list[str], dict[str, ImportReport]]:
    """Writes every file or none. Returns what was chosen, for the user, and each table's report."""
    draft = _Draft(request, compiled, out)
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give --out a folder.")
    targets = [out / name for name in draft.files]
    inputs = [it for path, own in request.tables.values() for it in (path, own.responses) if it]
    refuse_overwriting(targets, [Path(request.map_source), *inputs])
    for target in targets:
        if target.is_dir() or (target.exists() and not force):
            raise InputError(f"{target} exists. Give another --out, or --force to replace it.")
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=out) as folder:
        for name, write in draft.files.items():
            write(Path(folder, name))
        for target in targets:
            remove_old_skips(target)
        for name in draft.files:
            Path(folder, name).replace(out / name)
    return draft.notes, draft.reports


class _Draft:
    """Reads all the tables before anything is written."""

    def __init__(self, request: Request, compiled: CompiledMap, out: Path) -> None:
        self._request = request
        self._out = out
        self.files: dict[str, Callable[[Path], object]] = {}
        self.reports: dict[str, ImportReport] = {}
        self.notes = compiled.report.notes()
        keys: dict[str, Any] = {
            "name": request.name or name_of_map(request.map_source).replace("-", " ").title(),
            "timezone": request.timezone or self._guess_zone(compiled),
            "map": {**request.map_keys, "source": self._map_source(compiled)},
            "fleet": {"size": request.units},
            "calls": {"per_day": request.per_day},
        }
        settings = parse_settings(keys, out)
        self._snapper = RoadSnapper(compiled.graph, settings.map.max_snap_m)
        hospitals = self._places("hospital", compiled.hospitals)
        self.notes += [NO_HOSPITAL] * (not hospitals)
        fleet = self._fleet(self._places("station", compiled.stations))
        self._population()
        history, calls = self._logs()
        self._reading_file()
        settings, _ = learn_service(settings, history)
        scale = choose_scale(
            settings,
            compiled.graph,
            units=len(fleet),
            history=history,
            calls=calls,
            has_hospitals=bool(hospitals),
        )
        types = self._types(fleet, [log for log in (history, calls) if log])
        self.notes += [*scale.notes, ASSUMED_NOTE]
        text = scenario_text(
            settings,
            compiled,
            scale,
            files=set(self.files),
            types=types,
            zone_is_guessed=request.timezone is None,
        )
        self.files[SCENARIO_NAME] = lambda path: path.write_text(text, encoding="utf-8")

    def _guess_zone(self, compiled: CompiledMap) -> str:
        zone = nearest_zone(*compiled.graph.position(compiled.graph.vertex_count // 2))
        self.notes.append(f"Guessed the time zone {zone} from the map's position. Check it.")
        return zone

    def _map_source(self, compiled: CompiledMap) -> str:
        if is_download(self._request.map_source):  # kept, so that later runs need no network
            self.files[f"map{SUFFIX}"] = partial(save_map, compiled)
            return f"map{SUFFIX}"
        source = user_path(self._request.map_source).resolve()
        if source.anchor != self._out.resolve().anchor:  # on Windows, another drive
            return source.as_posix()
        relative = Path(os.path.relpath(source, self._out.resolve()))
        return (relative if relative.parts.count("..") <= 2 else source).as_posix()

    @contextmanager
    def _reading(self, table: str) -> Iterator[tuple[Path, TableOptions]]:
        try:
            yield self._request.tables[table]
        except InputError as error:
            if table in LOGS or not names_a_flag(error):
                raise
            raise InputError(f"{error} For this table, start the value with '{table}:'.") from None

    def _reading_file(self) -> None:
        if self.reports:
            self.notes.append(reading_note(self._out / READING_NAME))
            text = reading_text(self.reports)
            if not is_edited(self._out / READING_NAME):
                self.files[READING_NAME] = lambda path: path.write_bytes(
                    text.encode(errors="replace")
                )

    def _tell(self, table: str, report: ImportReport, outcome: str) -> None:
        self.reports[table] = report
        self.notes += [*report.shown(), *report.sentences(with_columns=False)]
        self.notes.append(f"{report.path.name}: Read {outcome}.")
        if report.skipped:
            path = skipped_path(self._out / ("calls" if table == "log" else table))
            self.files[path.name] = report.write_skipped
            self.notes.append(f"{report.path.name}: The skipped rows are listed in {path}.")

    def _add_csv(self, name: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        self.files[name] = partial(write_csv, header=header, rows=rows)

    def _places(self, kind: str, tagged: Sequence[Facility]) -> tuple[Place, ...]:
        table = f"{kind}s"
        terms: dict[str, HospitalTerms] = {}
        if table in self._request.tables:
            with self._reading(table) as (path, options):
                (places, terms), report = read_places_and_terms(
                    path, self._snapper, kind=kind, options=options
                )
            self._tell(table, report, counted(len(places), kind))
        else:
            places, notes = tagged_places(tagged, self._snapper, kind=kind)
            self.notes += notes
        if places:
            header, rows = ["name", "lat", "lon", "specialities", "handover_s"], []
            for place in places:
                own = terms.get(place.name, HospitalTerms())
                row = place.name, round(place.lat, 7), round(place.lon, 7)
                rows.append((*row, ";".join(own.specialities), own.handover_s) if terms else row)
            self._add_csv(f"{table}.csv", header[: len(rows[0])], rows)
        return places

    def _fleet(self, stations: Sequence[Place]) -> tuple[UnitSpec, ...]:
        if "fleet" not in self._request.tables:
            return ()
        with self._reading("fleet") as (path, options):
            fleet, report = read_fleet(path, stations, types=None, options=options)
        self._tell("fleet", report, counted(len(fleet), "unit"))
        self._add_csv("fleet.csv", *fleet_table(fleet))
        return fleet

    def _types(self, fleet: Sequence[UnitSpec], logs: Sequence[CallLog]) -> list[str]:
        """Those of the fleet, and then those that only the calls need."""
        cells = (cell for log in logs if log.needs is not None for cell in dict.fromkeys(log.needs))
        needs = [need for cell in cells for need in parse_needs(cell)]
        types: dict[str, str] = {}
        for name in (*(unit.type for unit in fleet), *needs):
            if name and (name not in needs or name.casefold() != ANY_AMBULANCE):
                types.setdefault(name.casefold(), name)
        try:
            parse_settings({"unit_types": [{"name": name} for name in types.values()]}, self._out)
        except InputError as error:
            self.notes.append(f"All units count as alike, as their types cannot be used: {error}")
            return []
        if types:
            self.notes.append(
                f"Took the unit types {listed(map(quoted, types.values()))}. Say under "
                "[[unit_types]] what else each can serve, and which do not transport."
            )
        return list(types.values())

    def _population(self) -> None:
        if "population" not in self._request.tables:
            return
        with self._reading("population") as (path, options):
            points, report = read_weights(path, self._snapper, options=options)
        outcome = f"{counted(len(points.lat), 'point')} that weigh {points.weights.sum():,.6g}"
        self._tell("population", report, outcome)
        columns = (points.lat.round(7), points.lon.round(7), points.weights)
        rows = list(zip(*(column.tolist() for column in columns), strict=True))
        self._add_csv("population.csv", ["lat", "lon", "weight"], rows)

    def _logs(self) -> tuple[CallLog | None, CallLog | None]:
        """The history and the calls to run."""
        history, calls = self._log("history"), self._log("log")
        has_demand = history or "population" in self._request.tables
        if calls and not has_demand and len(calls) >= _FEWEST_CALLS_TO_SPLIT:
            middle = len(calls) // 2
            history, calls = calls.take(slice(middle)), calls.take(slice(middle, None))
            self.notes.append(
                f"Demand is learnt from the first {len(history):,} calls and runs replay the other "
                f"{len(calls):,}, so that no policy sees the calls to come."
            )
        elif not has_demand:
            self.notes.append("Demand follows the streets. Past calls or population do better.")
        for name, log in (("history.csv", history), ("calls.csv", calls)):
            if log:
                self.files[name] = log.write
        return history, calls

    def _log(self, table: str) -> CallLog | None:
        request = self._request
        if table not in request.tables:
            return None
        needs_priorities = table == "log" or "log" not in request.tables
        with self._reading(table) as (path, options):
            # With a guessed zone, times stay local, so that correcting it does not move them.
            own = options if needs_priorities else replace(options, priorities={})
            log, report = read_call_log(path, snapper=self._snapper, options=own)
        if not needs_priorities:
            report.priority_warning = None
            report.settle(priorities=options.priorities)
        self._tell(table, report, describe_calls(log))
        return log
