"""A run's calls, orders, tracks and auctions on disk. The tables keep times to the millisecond."""

from __future__ import annotations

import csv
import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any, Literal, TypeVar

import msgspec
from msgspec import Struct

from ..core.calls import (
    Call,
    Count,
    Duration,
    Latitude,
    Longitude,
    Name,
    Priority,
    Seconds,
    SimulatedOutcome,
    Vertex,
)
from ..core.needs import call_id_of, is_stand_in
from ..core.rules import Rules
from ..core.track import TrackPoint
from ..core.vehicle import State
from ..core.wording import quoted
from ..runtime.csv_files import unguard_cell
from ..wire.entries import Acted
from ..wire.messages import AuctionReport, Refusal
from .needs import join_request, orders_of, requests_in, split_request
from .run import CallRecord, OverrideRecord, RequestRecord, UnitResponse

Row = TypeVar("Row", bound=Struct)
Table = tuple[tuple[str, ...], Iterable[tuple[object, ...]]]  # column names, and rows


class _CallRow(Struct, array_like=True):
    """A new column goes last and has a default, here and in each row below, so old runs open."""

    id: Name
    lat: Latitude
    lon: Longitude
    priority: Priority
    unit: Name | None
    received_s: Seconds
    dispatched_s: Seconds | None
    arrived_s: Seconds | None
    cleared_s: Seconds | None
    hospital: str | None
    at_hospital_s: Seconds | None
    cancelled_s: Seconds | None
    reassignments: Count
    vertex: Vertex
    on_scene_s: Duration
    handover_s: Duration | None
    needs: str | None = None
    scored: bool = True
    handling_s: Duration | None = None


class _ResponseRow(Struct, array_like=True):
    call: Name
    unit: Name
    need: Name
    dispatched_s: Seconds
    arrived_s: Seconds | None
    cleared_s: Seconds | None
    hospital: str | None
    at_hospital_s: Seconds | None
    declined: bool
    stand_in: bool
    request: str | None
    unanswered: bool = False
    void_arrival_s: Seconds | None = None


class _RequestRow(Struct, array_like=True):
    call: Name
    need: Name
    requested_s: Seconds
    unit: Name | None
    arrived_s: Seconds | None
    withdrawn_s: Seconds | None
    asked_by: Name | None
    request: str | None
    assigned_unit: Name | None
    assigned_s: Seconds | None
    assignment: Literal["pending", "held", "refused"] | None
    refusal: Refusal | None
    replaces: str | None = None  # its earlier keys, each as "moved:KEY" or "undone:KEY"


class _ActionRow(Struct, array_like=True):
    time_s: Seconds
    by: str
    verb: str
    subject: str
    detail: str | None
    is_of_call: bool


class _TrackRow(Struct, array_like=True):
    unit: Name
    time_s: Seconds
    lat: Latitude
    lon: Longitude
    state: State
    vertex: Vertex
    vertex_in_s: Duration
    destination: Vertex
    odometer_m: Duration
    call: Name | None
    hospital: str | None
    is_on_break: bool = False
    awaits_answer: bool = False
    arrival_s: Seconds | None = None
    request: str | None = None
    unanswered: Name | None = None  # a call's id
    turnout_s: Duration | None = None


def call_table(records: Iterable[CallRecord]) -> Table:
    return _CallRow.__struct_fields__, (
        (
            entry.call.id,
            entry.call.lat,
            entry.call.lon,
            entry.call.priority,
            entry.unit,
            _to_ms(entry.call.received_s),
            _to_ms(entry.dispatched_s),
            _to_ms(entry.arrived_s),
            _to_ms(entry.cleared_s),
            entry.hospital,
            _to_ms(entry.at_hospital_s),
            _to_ms(entry.cancelled_s),
            entry.reassignments,
            entry.call.vertex,
            entry.call.care.on_scene_s,
            entry.call.care.handover_s,
            ";".join(entry.call.needs) or None,
            int(entry.call.is_scored),
            _to_ms(entry.handling_s),
        )
        for entry in records
    )


def read_calls(path: Path) -> list[CallRecord]:
    return [
        CallRecord(
            Call(
                row.id,
                row.received_s,
                row.lat,
                row.lon,
                row.vertex,
                row.priority,
                SimulatedOutcome(row.on_scene_s, row.handover_s),
                needs=tuple(row.needs.split(";")) if row.needs else (),
                is_scored=row.scored,
            ),
            unit=row.unit,
            dispatched_s=row.dispatched_s,
            arrived_s=row.arrived_s,
            at_hospital_s=row.at_hospital_s,
            cleared_s=row.cleared_s,
            hospital=row.hospital,
            cancelled_s=row.cancelled_s,
            reassignments=row.reassignments,
            handling_s=row.handling_s,
        )
        for row in _read(path, _CallRow)
    ]


def response_table(records: Iterable[CallRecord]) -> Table:
    return _ResponseRow.__struct_fields__, (
        (
            record.call.id,
            order.unit,
            order.need,
            _to_ms(order.dispatched_s),
            _to_ms(order.arrived_s),
            _to_ms(order.cleared_s),
            order.hospital,
            _to_ms(order.at_hospital_s),
            int(order.is_declined),
            int(is_stand_in(order.request)),
            split_request(order.request)[1] or None,
            int(order.is_unanswered),
            _to_ms(order.void_arrival_s),
        )
        for record in records
        for order in orders_of(record)
    )


def read_responses(path: Path, records: Mapping[str, CallRecord]) -> None:
    """Adds each order to the record of its call."""
    for row in _read(path, _ResponseRow):
        order = join_request(row.call, row.request), row.need, row.unit, row.dispatched_s
        times_s = row.arrived_s, row.at_hospital_s, row.cleared_s
        ending = row.declined, row.unanswered, row.void_arrival_s
        response = UnitResponse(*order, *times_s, row.hospital, *ending)
        _record_of(row.call, records).responses.append(response)


def request_table(records: Iterable[CallRecord], rules: Rules) -> Table:
    return _RequestRow.__struct_fields__, (
        (
            record.call.id,
            request.need,
            _to_ms(request.requested_s),
            request.unit,
            _to_ms(request.arrived_s),
            _to_ms(request.withdrawn_s),
            request.asked_by,
            split_request(request.id)[1] or None,
            *_override_cells(request.override),
            ";".join(f"{why}:{split_request(k)[1]}" for k, why in request.replaces.items()) or None,
        )
        for record in records
        for request in requests_in(record, rules)
    )


def _override_cells(override: OverrideRecord | None) -> tuple[object, ...]:
    if override is None:
        return None, None, None, None
    return override.unit, _to_ms(override.time_s), override.state, override.refusal


def read_requests(path: Path, records: Mapping[str, CallRecord]) -> None:
    """Adds each request to the record of its call."""
    for row in _read(path, _RequestRow):
        wanted = join_request(row.call, row.request), row.need, row.requested_s
        request = RequestRecord(*wanted, row.unit, row.arrived_s, row.withdrawn_s, row.asked_by)
        if row.assigned_unit and row.assigned_s is not None and row.assignment:
            chosen = row.assigned_unit, (0, ""), row.assigned_s, row.assignment, row.refusal
            request.override = OverrideRecord("assign", *chosen, row.call, row.need)
        for why, _, key in (
            part.partition(":") for part in (row.replaces or "").split(";") if part
        ):
            request.replaces[join_request(row.call, key)] = "moved" if why == "moved" else "undone"
        _record_of(row.call, records).requests.append(request)


def action_table(actions: Iterable[Acted]) -> Table:
    return _ActionRow.__struct_fields__, (
        (_to_ms(one.time_s), one.by, one.verb, one.subject, one.detail, int(one.is_of_call))
        for one in actions
    )


def read_actions(path: Path) -> list[Acted]:
    return [
        Acted(row.by, row.verb, row.subject, row.detail or "", row.time_s, row.is_of_call)
        for row in _read(path, _ActionRow)
    ]


def _record_of(call_id: str, records: Mapping[str, CallRecord]) -> CallRecord:
    if call_id not in records:
        raise ValueError(f"it names the call {quoted(call_id)}, which the run does not have")
    return records[call_id]


def track_table(points: Iterable[TrackPoint]) -> Table:
    return _TrackRow.__struct_fields__, (
        (
            point.unit,
            round(point.time_s * 1e3) / 1e3,  # several times as fast as `round(time_s, 3)`
            round(point.lat * 1e7) / 1e7,
            round(point.lon * 1e7) / 1e7,
            point.state,
            point.vertex,
            round(point.vertex_in_s * 1e3) / 1e3,
            point.destination,
            round(point.odometer_m * 10) / 10,
            point.call and call_id_of(point.call),
            point.hospital,
            int(point.is_on_break),
            int(point.awaits_answer),
            _to_ms(point.arrival_s),
            point.call and (split_request(point.call)[1] or None),
            point.unanswered and call_id_of(point.unanswered),
            _to_ms(point.turnout_s),
        )
        for point in points
    )


def read_tracks(path: Path) -> list[TrackPoint]:
    points = []
    for row in _read(path, _TrackRow):
        *first, _, unanswered, turnout_s = msgspec.structs.astuple(row)
        fields: list[Any] = [*first, None, unanswered, turnout_s]
        point = TrackPoint(*fields)
        if row.call and row.request:
            point = msgspec.structs.replace(point, call=join_request(row.call, row.request))
        points.append(point)
    return points


def write_stories(path: Path, stories: Iterable[AuctionReport]) -> None:
    """Writes a line of JSON for each auction, with the field names that messages leave out."""
    with path.open("w", encoding="utf-8", newline="\n") as file:
        for story in stories:
            file.write(json.dumps(story, default=msgspec.structs.asdict) + "\n")


def read_stories(path: Path) -> list[AuctionReport]:
    stories = []
    with path.open(encoding="utf-8-sig") as file:
        for number, line in enumerate(file, 1):
            if not line.strip():
                continue
            try:
                fields = json.loads(line, object_hook=lambda named: SimpleNamespace(**named))
                stories.append(msgspec.convert(fields, AuctionReport, from_attributes=True))
            except (ValueError, RecursionError, msgspec.ValidationError) as error:
                raise ValueError(f"line {number}: {error}") from error
    return stories


def _to_ms(time_s: float | None) -> float | None:
    return None if time_s is None else round(time_s * 1e3) / 1e3


def _read(path: Path, kind: type[Row]) -> Iterator[Row]:
    """Raises ValueError with the line at fault. Columns that it does not know are ignored."""
    fields = msgspec.structs.fields(kind)
    with path.open(newline="", encoding="utf-8-sig") as file:
        reader = csv.reader(file, strict=True)
        try:
            header = next(reader, [])
            # Columns that later releases added come last, and have defaults.
            known = [field.required or field.name in header for field in fields]
            names = [field.name for field in fields[: len(known) - known[::-1].index(True)]]
            if missing := [name for name in names if name not in header]:
                raise ValueError(f"it has no column {missing[0]}")
            columns = [header.index(name) for name in names]
            for row in filter(None, reader):
                if len(row) != len(header):
                    raise csv.Error(f"{len(row)} cells under {len(header)} columns")
                cells = [unguard_cell(row[column]) or None for column in columns]
                yield msgspec.convert(cells, kind, strict=False)
        except csv.Error as error:
            raise ValueError(f"line {reader.line_num}: {error}") from error
        except msgspec.ValidationError as error:
            fault, _, where = str(error).rpartition(" - at `$[")
            column = names[int(where.rstrip("]`"))]
            raise ValueError(f"line {reader.line_num}, {column}: {fault}") from error
