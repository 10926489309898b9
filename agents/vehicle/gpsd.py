"""Positions from gpsd, by the protocol of gpsd_json(5)."""

from __future__ import annotations

import asyncio
import logging
from collections.abc import Callable
from datetime import UTC, datetime
from math import hypot
from typing import NoReturn

import msgspec
from msgspec import Struct, field

from ...core.calls import Latitude, Longitude
from .fixes import Fix

_WATCH = b'?WATCH={"enable":true,"json":true};\n'
_MODE_2D = 2  # below it there is no fix
_DEAD_RECKONING = 5  # a status: the receiver has no satellites, and estimates
_NOT_MEASURED = (7, 8)  # statuses: a surveyed place that was set once, and a simulation
_SILENCE_S = 30.0
_RETRY_S = 1.0

log = logging.getLogger(__name__)


class _Report(Struct):
    kind: str = field(name="class")
    mode: int = 0
    status: int = 0
    time: datetime | None = None
    lat: Latitude | None = None
    lon: Longitude | None = None
    # Estimated errors in metres. gpsd computes those that the receiver does not give.
    eph: float = 0.0  # horizontal
    epx: float = 0.0  # east to west
    epy: float = 0.0  # north to south
    sep: float = 0.0  # in space
    speed: float = 0.0
    track: float | None = None


def read_fix(line: bytes) -> Fix | None:
    """Returns None for any line that is not a position."""
    try:
        report = msgspec.json.decode(line, type=_Report)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return None
    if report.kind != "TPV" or report.mode < _MODE_2D or report.lat is None or report.lon is None:
        return None
    # They are rival estimates of one error, and `eph` is the one that is meant for a position.
    error_m = report.eph or hypot(report.epx, report.epy) or report.sep
    if report.status == _DEAD_RECKONING and not error_m:
        return None  # nothing tells how far it has drifted
    moment = report.time
    return Fix(
        report.lat,
        report.lon,
        report.track,
        report.speed,
        error_m,
        moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() if moment else None,
        is_simulated=report.status in _NOT_MEASURED,
    )


async def watch_gpsd(host: str, port: int, on_fix: Callable[[Fix], object]) -> NoReturn:
    """gpsd may start later, stop, or fall silent: this keeps connecting."""
    has_warned = False
    while True:
        writer = None
        try:
            async with asyncio.timeout(_SILENCE_S):
                reader, writer = await asyncio.open_connection(host, port)
            writer.write(_WATCH)
            while line := await _next_line(reader):
                if fix := read_fix(line):
                    has_warned = False
                    on_fix(fix)
            problem = "it closed the connection"
        except OSError as error:
            problem = error.strerror or str(error) or "it is silent"
        finally:
            if writer:
                writer.close()
        if not has_warned:
            log.warning("No position from gpsd at %s:%d (%s). Still trying.", host, port, problem)
            has_warned = True
        await asyncio.sleep(_RETRY_S)


async def _next_line(reader: asyncio.StreamReader) -> bytes:
    try:
        async with asyncio.timeout(_SILENCE_S):
            return await reader.readline()
    except ValueError:
        raise OSError("it sent a line too long to be a report") from None
