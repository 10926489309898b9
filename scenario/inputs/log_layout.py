"""All the roles of a log's columns, as far as its first rows show them."""

from __future__ import annotations

import re

from ...core.errors import InputError
from ..tables.coordinates import PositionReader, RoadSnapper
from ..tables.headers import Hint
from ..tables.table import InputTable
from ..tables.time_columns import DATE_WORD, TIME_WORD, TimeColumns
from .log_columns import CLEAN_HEADER, NAME_ROLES, TIME_ROLES, find_id, find_priority, find_time
from .milestones import milestone_named
from .stage_columns import Stages, find_stages
from .status_rows import StatusColumn, changes_within_calls, status_candidate
from .unit_columns import PlaceLookup, find_unit_columns, looks_like_unit

_LENGTH = Hint("duration elapsed second minute dauer durée duración", words="sec secs min mins")
_CLOCK_OR_DATE = re.compile(r"\d[:./-]\d\d")


class LogLayout:
    """The columns that make a call, and after `find_responses` those of its units too."""

    def __init__(self, table: InputTable, snapper: RoadSnapper | None) -> None:
        self.table = table
        self._times = found = TimeColumns(table, milestone_named)
        self.time = find_time(table, found)
        self.positions: PositionReader | None = None
        try:
            self.positions = PositionReader(table, snapper, of_calls=True)
        except InputError as error:
            if table.options.refuse:
                raise
            table.report.faults.append(str(error).replace(str(table.path), "The log", 1))
        anywhere = dict.fromkeys(range(len(table.sample_rows)))
        self.id = find_id(table, self.time, (self.positions and self.positions.sample) or anywhere)
        self.status: StatusColumn | None = None
        if (status := status_candidate(table, found)) is not None:
            # There a row's position may be its unit's, and so tells nothing of its call.
            key = find_id(table, self.time, anywhere)
            if key is not None and (
                status == table.given("status")
                or changes_within_calls(table.sample_rows, status, key)
            ):
                self.id, self.status = key, StatusColumn(status, found, self.time)
            elif status == table.given("status"):
                raise table.lacks("the call of each status", "Name it with --column id=NAME.")
        table.choose("id", self.id)
        self.priority = table.choose("priority", find_priority(table))
        if table.options.priorities and self.priority is None:
            raise table.lacks("the priority", "Name it with --column priority=NAME.")
        # In an agency's log these words may mean anything, so there the user must name them.
        is_clean = {*CLEAN_HEADER[1:]} <= {*table.names}
        outcomes = {role: table.find(role) for role in (*TIME_ROLES, "needs")}
        for role in (*NAME_ROLES, "unscored"):
            outcomes[role] = table.find(role) if is_clean else table.given(role)
        self.outcomes = {role: it for role, it in outcomes.items() if it is not None}
        for role, index in self.outcomes.items():
            table.choose(role, index)
        self.background = table.filters(table.options.background)
        self.stages = Stages()
        self.texts: dict[str, int] = {}  # the unit, its type and so on, by role

    def find_responses(self, stations: PlaceLookup, hospitals: PlaceLookup) -> None:
        table = self.table
        if not self.status:
            self.stages = find_stages(self._times, self.time, self.id)
        self.texts = find_unit_columns(table, stations, hospitals)
        times = {index for it in self._times.times for index in it.columns.values()}

        def looks_like_time(index: int) -> bool:
            name = table.header[index]
            if TIME_WORD(name) or DATE_WORD(name) or _LENGTH(name):
                return index in times or table.mostly(index, lambda cell: cell[0].isdigit())
            is_stage = milestone_named(name) and table.mostly(index, _CLOCK_OR_DATE.search)
            return index in times or bool(is_stage)

        unused_times = table.unused(looks_like_time)
        table.mention_unused("times", unused_times)
        units = table.unused(lambda it: it not in unused_times and looks_like_unit(table, it))
        table.mention_unused("units", units)
