"""Calls as columns, and the clean call file that holds them."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...core.calls import Call
from ...core.graph import Floats, Ints
from ...core.timetable import Timetable
from ...runtime.csv_files import guard_cell
from ...runtime.files import replacing
from ..tables.lists import format_needs
from ..tables.timestamps import format_moments
from .log_columns import CLEAN_HEADER, NAME_ROLES, TIME_ROLES

_OPTIONAL_ROLES = (*TIME_ROLES, "needs", *NAME_ROLES, "unscored")
_ROWS_PER_WRITE = 10_000
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


@dataclass(frozen=True, eq=False)
class CallLog:
    """Calls in time order, as columns."""

    ids: NDArray[np.object_]
    unix_s: Floats
    offset_s: Floats  # from UTC; NaN if unknown, and `unix_s` then counts local time as UTC
    lat: Floats
    lon: Floats
    vertices: Ints  # 0 if read without a map
    priorities: NDArray[np.int64]
    on_scene_s: Floats | None = None  # None: no such column. NaN: not given
    handover_s: Floats | None = None  # None: no such column. NaN: no transport
    handling_s: Floats | None = None  # NaN: not given
    cancelled_after_s: Floats | None = None  # NaN: not cancelled
    needs: NDArray[np.object_] | None = None  # as `format_needs` writes them. "": by its priority
    speciality: NDArray[np.object_] | None = None  # "": none, here and below
    hospital: NDArray[np.object_] | None = None
    backup: NDArray[np.object_] | None = None
    unscored: NDArray[np.object_] | None = None  # why the call counts in no figure

    @classmethod
    def of(cls, calls: Sequence[Call], timetable: Timetable) -> CallLog:
        def column(name: str, kind: type) -> NDArray[Any]:
            return np.array(list(map(attrgetter(name), calls)), dtype=kind)

        offsets = (timetable.local_time(call.received_s).utcoffset() for call in calls)
        times_s = {role: column(f"care.{role}", float) for role in TIME_ROLES[2:]}
        names = {role: [getattr(call.care, role) or "" for call in calls] for role in NAME_ROLES}
        names["needs"] = [format_needs(call.needs) if call.needs else "" for call in calls]
        names["unscored"] = ["" if call.is_scored else "yes" for call in calls]
        used: dict[str, Any] = {role: it for role, it in times_s.items() if not np.isnan(it).all()}
        used |= {role: np.array(it, dtype=object) for role, it in names.items() if any(it)}
        return cls(
            **used,
            ids=column("id", object),
            unix_s=column("received_s", float) + timetable.origin_unix_s,
            offset_s=np.array(list(offsets), dtype="timedelta64[s]").astype(np.float64),
            lat=column("lat", float),
            lon=column("lon", float),
            vertices=column("vertex", np.int32),
            priorities=column("priority", np.int64),
            on_scene_s=column("care.on_scene_s", float),
            handover_s=column("care.handover_s", float),
        )

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def is_scored(self) -> NDArray[np.bool_]:
        return np.full(len(self), True) if self.unscored is None else self.unscored == ""

    def take(self, rows: NDArray[np.intp] | NDArray[np.bool_] | slice) -> CallLog:
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        return CallLog(**{name: it[rows] for name, it in columns.items() if it is not None})

    def write(self, path: Path) -> None:
        roles = [role for role in _OPTIONAL_ROLES if getattr(self, role) is not None]
        with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
            file.write(",".join([*CLEAN_HEADER, *roles]) + "\n")
            for start in range(0, len(self), _ROWS_PER_WRITE):
                file.write(self.take(slice(start, start + _ROWS_PER_WRITE))._as_csv(roles))

    def _as_csv(self, roles: Sequence[str]) -> str:
        """Only names can need quoting, and joining the rest is much faster than `csv`."""
        columns = [
            [name if name.isalnum() else _csv_cell(name) for name in self.ids.tolist()],
            format_moments(self.unix_s, self.offset_s),
            *([f"{degrees:.7f}" for degrees in it.tolist()] for it in (self.lat, self.lon)),
            self.priorities.astype("U1").tolist(),
        ]
        for role in roles:
            values = getattr(self, role).tolist()
            if role in TIME_ROLES:
                columns.append(["" if math.isnan(it) else f"{it:.10g}" for it in values])
            else:
                columns.append([name and _csv_cell(name) for name in values])
        return "\n".join(map(",".join, zip(*columns, strict=True))) + "\n"


def _csv_cell(name: str) -> str:
    text = guard_cell(name)
    return '"{}"'.format(text.replace('"', '""')) if _NEEDS_QUOTES.search(text) else text
