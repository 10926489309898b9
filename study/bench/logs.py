"""How long it takes to import a large call log."""

from __future__ import annotations

import csv
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import count, islice
from pathlib import Path
from random import Random
from zoneinfo import ZoneInfo

from ...scenario.inputs.read_log import read_call_log
from ...scenario.tables.table import TableOptions

Advance = Callable[[float, float | None], None]

# Units sent to a call, in turn, for each layout of log.
LAYOUTS = {"row per call": (1,), "row per unit": (1, 2, 3)}

_HEADER = (
    "Call Number,Unit ID,Call Type,Call Date,Received DtTm,Dispatch DtTm,On Scene DtTm,"
    "Available DtTm,Disposition,Address,City,Zipcode,Station Area,Final Priority,ALS Unit,"
    "Unit Type,Unit Sequence,Neighborhood,Location,RowID"
)


@dataclass(frozen=True)
class ImportTiming:
    layout: str
    rows: int
    megabytes: float
    calls: int
    import_s: float
    cpu_s: float


def time_import(layout: str, *, rows: int, seed: int, advance: Advance) -> ImportTiming:
    """Writes a made-up log, then times all that `calls import` does with it."""
    with tempfile.TemporaryDirectory(prefix="ambuswarm-bench-") as folder:
        log = Path(folder, "log.csv")
        with log.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(_HEADER.split(","))
            writer.writerows(islice(_made_up_rows(LAYOUTS[layout], Random(seed)), rows))
        started_s, started_cpu_s = time.perf_counter(), time.process_time()
        calls, _ = read_call_log(
            log,
            zone=ZoneInfo("America/Los_Angeles"),
            options=TableOptions(
                where=["Call Type=Medical Incident"],
                day_first=False,
                priorities={"3": 1, "2": 2},
                advance=advance,
            ),
        )
        calls.write(Path(folder, "calls.csv"))
        return ImportTiming(
            layout=layout,
            rows=rows,
            megabytes=round(log.stat().st_size / 1e6, 1),
            calls=len(calls),
            import_s=round(time.perf_counter() - started_s, 2),
            cpu_s=round(time.process_time() - started_cpu_s, 2),
        )


def _made_up_rows(units_sent: tuple[int, ...], random: Random) -> Iterator[list[object]]:
    """In the manner of a large city's export. Every row passes the filter: the slowest case."""
    moment = datetime(2015, 1, 1)
    for number in count():
        moment += timedelta(seconds=random.expovariate(1 / 200))
        stamp = moment.strftime("%m/%d/%Y %I:%M:%S %p")
        point = f"({random.uniform(37.71, 37.81)}, {random.uniform(-122.51, -122.38)})"
        call, priority = 150_000_000 + number, random.choice("23")
        for unit in range(units_sent[number % len(units_sent)]):
            yield [
                *(call, f"M{unit}", "Medical Incident", stamp[:10], stamp, stamp, stamp, stamp),
                *("Code 2 Transport", f"{number % 90}00 Block of MAIN ST", "Springfield", 94112),
                *(32, priority, "true", "MEDIC", unit + 1, "Old Town", point, f"{call}-M{unit}"),
            ]
