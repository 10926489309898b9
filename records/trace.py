"""The tables that a traced run keeps of its inner workings. See `docs/guides/research.md`."""

from __future__ import annotations

import csv
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..runtime.csv_files import unguard_cell, write_csv
from .run import Trace

# By table, each column with its type.
TRACE_COLUMNS: dict[str, dict[str, Callable[[str], Any]]] = {
    "steps": {
        "time_s": float,
        "iteration": int,
        "step": int,
        "unit": str,
        "type": str,
        "change": str,
        "post": int,
        "idle_units": int,
        "mean_drive_s": float,
        "expected_survival": float,
    },
    "bids": {
        "time_s": float,
        "auction": str,
        "call": str,
        "bidder": str,
        "depth": int,
        "unit": str,
        "outcome": str,
        "bid_s": float,
        "price_s": float,
    },
    "messages": {"time_s": int, "kind": str, "sent": int, "repeats": int},
}
TRACE_FILES = {name: f"trace-{name}.csv" for name in TRACE_COLUMNS}


def write_trace(folder: Path, trace: Trace) -> None:
    for name, rows in trace.items():
        write_csv(folder / TRACE_FILES[name], list(TRACE_COLUMNS[name]), rows)


def read_trace_table(path: Path, name: str) -> list[tuple[Any, ...]]:
    columns = TRACE_COLUMNS[name]
    with path.open(newline="", encoding="utf-8-sig") as file:
        rows = csv.reader(file)
        if next(rows, None) != list(columns):
            raise ValueError(f"its columns are not {', '.join(columns)}")
        return [
            tuple(
                kind(unguard_cell(cell)) if cell else None
                for kind, cell in zip(columns.values(), row, strict=True)
            )
            for row in rows
            if "".join(row).strip()
        ]
