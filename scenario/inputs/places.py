"""Tables of named places, of weighted points, and of survival."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...core.calls import MAX_NAME_LENGTH
from ...core.errors import InputError
from ...core.graph import Floats, Ints
from ...core.region import HospitalTerms, Place
from ...core.wording import listed, quoted
from ..settings.kinds import MAX_DURATION_S
from ..settings.schema import check_survival_table
from ..tables.coordinates import POSITION_NAMES, PositionReader, RoadSnapper, filter_positions
from ..tables.headers import Hint, unaccented_each
from ..tables.import_report import ImportReport
from ..tables.lists import split_list
from ..tables.table import InputTable, TableOptions, open_table
from ..tables.values import is_missing, parse_number, tidy_name, without_point_zero

_PLACE_NAMES = {
    "name": unaccented_each(
        "name stationname hospitalname facilityname sitename postname nombre nom nome naam navn "
        "namn nimi nazwa nazev bezeichnung denominazione название наименование 名称 station "
        "hospital facility site post label title"
    ),
    **POSITION_NAMES,
}
_TERM_NAMES = {
    "specialities": ["specialities", "specialties", "speciality", "specialty"],
    "handover_s": ["handovers"],
}
_NAME = Hint(
    "name naam navn namn nazwa název denomin bezeichnung название наименование 名称 名稱 名前 명칭",
    words="nom nome nombre nimi",
)
_KIND_OF_PLACE = Hint(
    "station caserne kazerne wache estación estação stazione standplaats quartel hospital hôpital "
    "ospedale krankenhaus ziekenhuis szpital facility станция больница 站 医院 醫院 病院 消防署",
    words="stn base post site parque",
)
_ADDRESS = Hint(
    "address adres addr street strasse straat indirizzo dirección endereço civique housen hausn "
    "postcode postal phone telef ulica адрес улица 地址 住所 电话",
    words="str rue voie calle rua via road city town ville zip plz tel url",
)
_HOUSE_AND_STREET = re.compile(
    r"\d{1,6}[a-z]?,? \S+ .+|.+(stra(ß|ss)e|weg|gasse|straat|laan) \d+.?", re.I
)
_WEIGHT_NAMES = {
    "weight": unaccented_each(
        "weight population pop totalpopulation totpop residents inhabitants people persons "
        "poblacion einwohner demand calls count value"
    ),
    **POSITION_NAMES,
}
_NOT_A_COUNT = "(id|code|index|number|zip)$|^shape(st)?(area|len)|^(aland|awater|area|perimeter)"
_SURVIVAL_NAMES = {
    "seconds": ["seconds", "times", "responses", "responsetimes", "s"],
    "minutes": ["minutes", "min", "timemin", "responsemin"],
    "chance": ["chance", "survival", "probability", "p"],
}


@dataclass(frozen=True, eq=False)
class WeightedPoints:
    lat: Floats
    lon: Floats
    vertices: Ints
    weights: Floats


def distinct_names(names: Iterable[str]) -> list[str]:
    """Cuts the names to the length limit, and adds a number to each repeat."""
    wanted = [name[:MAX_NAME_LENGTH] for name in names]
    taken = set(wanted)
    if len(taken) == len(wanted):
        return wanted
    uses: dict[str, int] = {}
    distinct = []
    for name in wanted:
        numbered = name
        while name in uses and numbered in taken:
            uses[name] += 1
            numbered = f"{name[: MAX_NAME_LENGTH - 12]} ({uses[name]})"
        uses.setdefault(name, 1)
        taken.add(numbered)
        distinct.append(numbered)
    return distinct


def on_map(
    options: TableOptions | None, snapper: RoadSnapper, *, asks: bool = True
) -> TableOptions:
    """Adds the map's region as a hint to the code page. Doubt is an error only if it `asks`."""
    options, graph = options or TableOptions(), snapper.graph
    near = graph.position(graph.vertex_count // 2)
    return replace(options, near=near, may_ask=asks and options.may_ask)


def read_places(
    path: Path, snapper: RoadSnapper, *, kind: str, options: TableOptions | None = None
) -> tuple[tuple[Place, ...], ImportReport]:
    """`kind`, such as "station", names the places that have no name."""
    (places, _), report = read_places_and_terms(path, snapper, kind=kind, options=options)
    return places, report


def read_places_and_terms(
    path: Path, snapper: RoadSnapper, *, kind: str, options: TableOptions | None = None
) -> tuple[tuple[tuple[Place, ...], dict[str, HospitalTerms]], ImportReport]:
    """Also returns each hospital's specialities and handover time, by its name."""
    vocabulary = {**_PLACE_NAMES, **(_TERM_NAMES if kind == "hospital" else {})}
    with open_table(path, vocabulary, on_map(options, snapper)) as table:
        positions = PositionReader(table, snapper)
        found = {
            role: table.choose(role, table.find(role)) for role in _TERM_NAMES if role in vocabulary
        }
        taken = {*positions.columns, *found.values()}
        column = table.choose("name", table.find("name", lambda: _guess_name(table, taken)))
        table.mention_kinds(f"init's --where {kind}s:")
        lines: dict[tuple[str, float, float], int] = {}
        terms: list[HospitalTerms] = []
        for line, cells in table.rows():
            if point := positions.read(line, cells):
                name = "" if column is None else without_point_zero(tidy_name(cells[column]))
                if lines.setdefault((name, *point), line) != line:
                    table.report.skip(line, "repeats an earlier row", name)
                    continue
                given = {role: cells[index] for role, index in found.items() if index is not None}
                terms.append(_terms(given, positions.decimal_mark, f"{path}, line {line}"))
    report = table.report
    written = [name for name, _, _ in lines]
    lat, lon = np.array([key[1:] for key in lines]).reshape(-1, 2).T
    keep, vertices = filter_positions(
        report, list(lines.values()), lat, lon, snapper, names=written
    )
    names = distinct_names(
        name or f"{kind.capitalize()} {number}" for number, name in enumerate(written, 1)
    )
    if changed := [
        quoted(new) for old, new in zip(written, names, strict=True) if old and old != new
    ]:
        report.notes.append(f"Repeated or long names became {listed(changed)}.")
    places = map(Place, names, lat.tolist(), lon.tolist(), vertices.tolist())
    near = [pair for pair, kept in zip(zip(places, terms, strict=True), keep, strict=True) if kept]
    by_name = {place.name: own for place, own in near if own != HospitalTerms()}
    return (tuple(place for place, _ in near), by_name), report


def _terms(cells: Mapping[str, str], decimal_mark: str, where: str) -> HospitalTerms:
    cell = cells.get("handover_s", "")
    handover_s = parse_number(cell, decimal_mark=decimal_mark)
    if not is_missing(cell) and (handover_s is None or not 0 <= handover_s <= MAX_DURATION_S):
        raise InputError(f"{where}: handover_s is a number of seconds, not {quoted(cell)}.")
    names = split_list(cells.get("specialities", ""))
    return HospitalTerms(tuple(name[:MAX_NAME_LENGTH] for name in names), handover_s)


def _guess_name(table: InputTable, taken: Collection[int | None]) -> int | None:
    """Prefers a column called a name or a kind of place, then text or an id, then an address."""

    def rank(index: int) -> int | None:
        name, cells = table.header[index], table.sample(index)
        is_text = table.mostly(index, re.compile(r"[^\W\d]").search)
        is_varied = len(set(cells)) > 0.8 * len(cells)
        holds_addresses = table.mostly(index, lambda cell: _HOUSE_AND_STREET.fullmatch(cell[:200]))
        if _ADDRESS(name) or (holds_addresses and not _KIND_OF_PLACE(name)):
            return 5 if is_text and is_varied else None
        if _NAME(name) and cells:
            return 0 if is_varied else 4
        if not is_varied:
            return None
        if _KIND_OF_PLACE(name):
            return 1 if is_text else 2
        if is_text:
            return 2
        is_row_count = table.names[index] in ("objectid", "fid", "gid", "rowid")
        return 3 + 3 * is_row_count if re.search("(id|number|no|nr)$", table.names[index]) else None

    others = (index for index in range(len(table.header)) if index not in taken)
    ranked = [(found, index) for index in others if (found := rank(index)) is not None]
    return min(ranked)[1] if ranked else None


def read_weights(
    path: Path, snapper: RoadSnapper, *, options: TableOptions | None = None
) -> tuple[WeightedPoints, ImportReport]:
    with open_table(path, _WEIGHT_NAMES, on_map(options, snapper, asks=False)) as table:
        report, positions = table.report, PositionReader(table, snapper)
        column = table.choose(
            "weight", table.find("weight", lambda: _guess_weight(table, positions))
        )
        if column is None:
            report.notes.append("It has no weight column, so every point counts the same.")
        lines, rows = [], []
        for line, cells in table.rows():
            cell = "1" if column is None else cells[column]
            weight = parse_number(cell, decimal_mark=positions.decimal_mark)
            if weight is None or not 0 <= weight <= 1e15:
                fault = "no weight" if is_missing(cell) else "the weight is not a number from 0 up"
                report.skip(line, fault, cell)
            elif point := positions.read(line, cells):
                lines.append(line)
                rows.append((*point, weight))
    lat, lon, weights = np.array(rows).reshape(-1, 3).T
    keep, vertices = filter_positions(report, lines, lat, lon, snapper)
    if not weights[keep].any():
        raise InputError(f"{path}: every weight on the map is 0.")
    return WeightedPoints(lat[keep], lon[keep], vertices[keep], weights[keep]), report


def _guess_weight(table: InputTable, positions: PositionReader) -> int | None:
    """Picks a column with a name such as `pop_2016`, or the only other column of numbers."""
    numeric = [
        index
        for index in range(len(table.header))
        if index not in positions.columns
        and table.mostly(index, lambda cell: parse_number(cell) is not None)
        and not re.search(_NOT_A_COUNT, table.names[index])
    ]
    hinted = [index for index in numeric if re.search("pop|weight", table.names[index])]
    if len(hinted or numeric) > 1:
        raise table.lacks("the weight", "Call it weight, or name it with --column.")
    return next(iter(hinted or numeric), None)


def read_survival_table(path: Path) -> tuple[tuple[float, float], ...]:
    """(seconds, chance) rows. A fault stops the reading, since a skipped row bends the curve."""
    with open_table(path, _SURVIVAL_NAMES, TableOptions()) as table:
        minutes, seconds, chances = map(table.find, ("minutes", "seconds", "chance"))
        if not table.has_header and len(table.header) == 2:
            seconds, chances = 0, 1
        times, unit_s = (minutes, 60) if seconds is None else (seconds, 1)
        if times is None or chances is None:
            raise table.lacks("time and survival", "Call them seconds (or minutes) and chance.")
        mark = "," if any("," in cell for cell in table.sample(chances)) else "."
        points = []
        for line, cells in table.rows():
            percent = cells[chances].strip().endswith("%")
            time = parse_number(cells[times], decimal_mark=mark)
            chance = parse_number(cells[chances].strip().removesuffix("%"), decimal_mark=mark)
            if time is None or chance is None:
                raise InputError(f"{path}, line {line}: the time and chance must be numbers.")
            points.append((time * unit_s, chance / 100 if percent else chance))
    table.report.refuse_skips()
    try:
        check_survival_table(tuple(sorted(points)))
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return tuple(sorted(points))
