"""What `init` and the `calls` commands share: telling of a log, and writing files beside it."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...core.wording import counted
from ..demand.forecast import calls_per_day
from ..inputs.call_log import CallLog
from ..tables.import_report import SkippedRow
from ..tables.timestamps import format_moments


def describe_calls(log: CallLog) -> str:
    """Enough for a user to see at a glance whether the log was read rightly."""
    ends = [0, -1]
    first, last = (
        text[:16].replace("T", " ") for text in format_moments(log.unix_s[ends], log.offset_s[ends])
    )
    rate = calls_per_day(log.unix_s)
    counts = np.bincount(log.priorities).tolist()
    priorities = ", ".join(f"{count:,} of priority {n}" for n, count in enumerate(counts) if count)
    return (
        f"{counted(len(log), 'call')} from {first} to {last}"
        + (f", {rate:,.1f} a day" if rate else "")
        + f", around latitude {np.median(log.lat):.3f}, longitude {np.median(log.lon):.3f}; "
        + priorities
    )


def skipped_path(clean: Path) -> Path:
    return clean.with_name(f"{clean.stem}.skipped.csv")


def remove_old_skips(clean: Path) -> None:
    """An earlier import's list would mislead. A file of the user's by that name is left alone."""
    path, header = skipped_path(clean), f"{','.join(SkippedRow._fields)}\n".encode()
    if path.is_file():
        with path.open("rb") as file:
            is_ours = file.read(len(header)) == header
        if is_ours:
            path.unlink()


def refuse_overwriting(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    sources = [path for path in inputs if path.is_file()]
    for output in outputs:
        if output.is_file() and any(map(output.samefile, sources)):
            raise InputError(
                f"{output} is one of the inputs, and would be lost. Give another --out."
            )
