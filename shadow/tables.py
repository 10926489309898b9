"""A CAD log, a table of positions or another shadow's store, as the events of a feed."""

from __future__ import annotations

from array import array
from collections.abc import Iterator
from contextlib import closing
from datetime import UTC, datetime
from math import isnan
from pathlib import Path
from zoneinfo import ZoneInfo

from ..core.errors import InputError
from ..core.region import Region
from ..scenario.inputs.log_columns import LOG_NAMES, find_time
from ..scenario.inputs.read_responses import read_response_log
from ..scenario.inputs.response_log import ResponseLog
from ..scenario.inputs.stage_columns import Milestone
from ..scenario.inputs.unit_columns import UNIT_ROLES, PlaceLookup, find_unit_columns
from ..scenario.tables.coordinates import PositionReader, RoadSnapper
from ..scenario.tables.import_report import ImportReport
from ..scenario.tables.table import TableOptions, open_table
from ..scenario.tables.time_columns import TimeColumns
from ..scenario.tables.timestamps import TimestampColumn
from ..scenario.tables.values import is_missing
from .feed import CallEvent, CancelEvent, FeedEvent, PositionEvent, StatusEvent
from .store import CANCELLED, STORE_FILE, FeedStage, ShadowStore

STAGE_OF = {
    Milestone.DISPATCHED: FeedStage.DISPATCHED,
    Milestone.EN_ROUTE: FeedStage.EN_ROUTE,
    Milestone.ARRIVED: FeedStage.ON_SCENE,
    Milestone.LEFT_SCENE: FeedStage.TRANSPORTING,
    Milestone.AT_HOSPITAL: FeedStage.AT_HOSPITAL,
    Milestone.CLEARED: FeedStage.FREE,
}

_POSITION_NAMES = {**LOG_NAMES, **{role: [] for role in UNIT_ROLES}, "unit": ["unit"]}
_DEVICE_NAMES = ("deviceid", "device", "devicename", "id", "name")

Reading = tuple[Iterator[FeedEvent], ImportReport]


def read_cad_log(path: Path, region: Region, zone: ZoneInfo, options: TableOptions) -> Reading:
    log, report = read_response_log(
        path,
        snapper=RoadSnapper(region.graph, region.config.max_snap_m),
        zone=zone,
        stations=region.config.stations,
        hospitals=region.config.hospitals,
        options=options,
    )
    if not log.unit.any():
        raise InputError(f"{path} names no units. Choose their column with --column unit=NAME.")
    if Milestone.CLEARED not in log.stages:
        raise InputError(
            f"{path} does not say when units came free, so nobody can tell which could have been "
            "sent. Choose that column with --column cleared=NAME."
        )
    return _events_of(log), report


def _events_of(log: ResponseLog) -> Iterator[FeedEvent]:
    calls = log.calls
    columns = calls.unix_s, calls.ids, calls.lat, calls.lon, calls.priorities
    for unix_s, call, lat, lon, priority in zip(*(it.tolist() for it in columns), strict=True):
        yield CallEvent(_moment(unix_s), call, lat, lon, str(priority))
    for row, unit in enumerate(log.unit.tolist()):
        for milestone, stage in STAGE_OF.items():
            if unit and 0 <= (after_s := log.times_s.item(row, milestone)) < 2 * 86_400:
                time = _moment(log.received_s.item(row) + after_s)
                yield StatusEvent(time, unit, stage.name.lower(), calls.ids[log.call[row]])


def read_positions(path: Path, zone: ZoneInfo, options: TableOptions) -> Reading:
    """Reads a table with a row for each report: a unit, a time and a place."""
    units: list[str] = []
    lines, lats, lons, spellings = array("l"), array("d"), array("d"), dict[str, str]()
    with open_table(path, _POSITION_NAMES, options) as table:
        time = find_time(table, TimeColumns(table))
        moments, places = TimestampColumn(time, zone), PositionReader(table)
        column = find_unit_columns(table, PlaceLookup(), PlaceLookup()).get("unit")
        if column is None:
            named = (table.names.index(name) for name in _DEVICE_NAMES if name in table.names)
            column = table.choose("unit", next(named, None))
        if column is None:
            raise table.lacks("the unit", "Name it with --positions-column unit=NAME.")
        for line, cells in table.rows():
            if is_missing(unit := cells[column]):
                table.report.skip(line, "no unit")
            elif (place := places.read(line, cells)) is None:
                continue
            elif not moments.add(line, cells):
                table.report.skip(line, "unreadable time", time.text(cells))
            else:
                units.append(spellings.setdefault(unit, unit))
                lines.append(line)
                lats.append(place[0])
                lons.append(place[1])
    if not units:
        raise table.report.nothing_usable()
    times_s = moments.resolve(options.day_first)[0]
    for line, unix_s in zip(lines, times_s, strict=True):
        if isnan(unix_s):
            table.report.skip(line, "no such date with day and month in this order")
    rows = zip(times_s, units, lats, lons, strict=True)
    events = (PositionEvent(_moment(row[0]), *row[1:]) for row in rows if not isnan(row[0]))
    return events, table.report


def read_store(folder: Path) -> Iterator[FeedEvent]:
    """Reads the events in a shadow's store. The shadow that owns it may be running."""
    if not (folder / STORE_FILE).exists():
        raise InputError(f"{folder} is a folder, but not that of a live shadow.")
    with closing(ShadowStore(folder, is_read_only=True)) as store:
        for call, unix_s, priority, lat, lon in store.rows("SELECT * FROM calls"):
            if priority == CANCELLED:
                yield CancelEvent(_moment(unix_s), call)
            else:
                yield CallEvent(_moment(unix_s), call, lat, lon, str(priority))
        for unit, unix_s, stage, call in store.rows("SELECT * FROM statuses"):
            yield StatusEvent(_moment(unix_s), unit, FeedStage(stage).name.lower(), call or None)
        for unit, unix_s, *report in store.rows("SELECT * FROM positions"):
            yield PositionEvent(_moment(unix_s), unit, *report)


def _moment(unix_s: float) -> datetime:
    return datetime.fromtimestamp(unix_s, UTC)
