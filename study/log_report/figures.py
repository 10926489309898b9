"""A log's calls, responses, stages and busy hours, as tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...core.graph import Floats
from ...scenario.inputs.milestones import Milestone
from ...scenario.inputs.response_log import RESPONSE, ResponseLog, Span, Texts
from ...scenario.tables.local_time import DAY_S, HOUR_S
from ..calibration.spans import is_scored, stage_rows, stages_of
from ..comparison.districts import Districts

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
HOURS = [f"hour_{hour:02}" for hour in range(24)]
GROUPINGS = ("hour", "weekday", "month", "district", "kind", "type", "unit")
NOT_GIVEN = "(none)"

_TIMED = ["is_background", "response_s", "is_in_time"]


@dataclass(frozen=True, eq=False)
class LogFigures:
    """A call's response ends when its first unit arrives. Background work counts as calls and as
    busy hours, but has no response."""

    log: ResponseLog
    targets_s: Sequence[float]  # by priority
    districts: Districts | None = None

    @cached_property
    def wall_s(self) -> Floats:
        """Each call's receipt on the local clock."""
        return np.asarray(self.log.calls.unix_s + np.nan_to_num(self.log.calls.offset_s))

    @cached_property
    def days(self) -> pd.DatetimeIndex:
        """Each date from the first call's to the last one's."""
        first, last = (self.wall_s.min() // DAY_S, self.wall_s.max() // DAY_S)
        return pd.to_datetime(np.arange(first, last + 1), unit="D")

    @cached_property
    def covered(self) -> pd.DataFrame:
        """A row for each hour from the first call's to the last one's."""
        first_s, last_s = self.wall_s.min(), self.wall_s.max()
        last_s += (DAY_S - 1) * (not (self.wall_s % DAY_S).any())  # the log has only dates
        return pd.DataFrame(self._when(np.arange(first_s // HOUR_S, last_s // HOUR_S + 1) * HOUR_S))

    @cached_property
    def calls(self) -> pd.DataFrame:
        log = self.log
        named = {"district": self._districts(), "kind": self._of_calls(log.kind)}
        return self._timed(log.response_s, log.calls.priorities, log.calls.is_scored).assign(
            **self._when(self.wall_s), **_named(named)
        )

    @cached_property
    def jobs(self) -> pd.DataFrame:
        """A row for each unit sent. Its response is its own arrival, even if another came first."""
        log = self.log
        named = {"unit": _categories(log.unit), "type": _categories(log.type)}
        return self._timed(log.span_s(RESPONSE), log.priority, is_scored(log)).assign(
            **_named(named)
        )

    @cached_property
    def overall(self) -> pd.Series[float]:
        return _summary(self.calls.assign(all=0), "all").iloc[0]

    @cached_property
    def top_priority(self) -> int | None:
        """The most urgent priority that has responses, or None if no other has any."""
        found = self.calls.loc[self.calls["response_s"].notna(), "priority"].unique()
        return int(found.min()) if len(found) > 1 else None

    @cached_property
    def by(self) -> dict[str, pd.DataFrame]:
        """A table for each way of grouping that the log allows."""
        tables = {"priority": _summary(self.calls, "priority")}
        for name in GROUPINGS:
            rows = self.calls if name in self.calls else self.jobs
            if name not in rows:
                continue
            table = _summary(rows, name)
            if self.top_priority:
                urgent = _summary(
                    rows.loc[rows["priority"] == self.top_priority, [name, *_TIMED]], name
                )
                table = table.join(urgent.drop(columns="background").add_prefix("urgent_"))
            if name in ("district", "kind", "type"):
                table = table.sort_values("calls", ascending=False, kind="stable")
            tables[name] = table
        for name in ("hour", "weekday", "month"):
            hours, per = self.covered[name].value_counts(), "hour" if name == "hour" else "day"
            rates = tables[name]["calls"] / hours * (1 if name == "hour" else 24)
            tables[name].insert(1, f"calls_per_{per}", rates)
        if self.busy_hours is not None:
            busy_h = self.busy_hours["busy_hours"]
            share = busy_h / len(self.covered)
            tables["unit"] = tables["unit"].assign(busy_hours=busy_h, busy_share=share)
            tables["unit"] = tables["unit"].sort_values("busy_hours", ascending=False)
        return tables

    @cached_property
    def stages(self) -> pd.DataFrame:
        """The times of each stage, over every unit sent, without background work."""
        log, rows = self.log, {}
        for name, span in stages_of(log).items():
            times_s = pd.Series(log.span_s(span)[stage_rows(log, span)]).dropna()
            rows[name] = len(times_s), times_s.mean(), times_s.median(), times_s.quantile(0.9)
        columns = ["times", "mean_s", "median_s", "p90_s"]
        return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("stage")

    @cached_property
    def spells(self) -> pd.DataFrame | None:
        """When each unit was on a job, from being sent until it was free, on the local clock.

        The part of a job that overlaps the unit's earlier ones is cut off, and is `overlap_s`.
        """
        log = self.log
        if "unit" not in self.jobs or Milestone.CLEARED not in log.stages:
            return None
        sent = min({Milestone.DISPATCHED, Milestone.EN_ROUTE} & log.stages or [Milestone.RECEIVED])
        starts_s = self.wall_s[log.call] + log.times_s[:, sent]
        ends_s = starts_s + log.span_s(Span(sent, Milestone.CLEARED))
        spells = pd.DataFrame({"unit": self.jobs["unit"], "start_s": starts_s, "end_s": ends_s})
        spells = spells[spells["unit"] != NOT_GIVEN].dropna().sort_values("start_s", kind="stable")
        free_s = spells.groupby("unit", observed=True)["end_s"].cummax()
        free_s = free_s.groupby(spells["unit"], observed=True).shift()
        starts = free_s.fillna(0).clip(spells["start_s"], spells["end_s"])
        return pd.DataFrame(spells.assign(start_s=starts, overlap_s=starts - spells["start_s"]))

    @cached_property
    def busy_hours(self) -> pd.DataFrame | None:
        """Each unit's busy hours: in all, and in each hour of the day."""
        if self.spells is None:
            return None
        units = self.spells["unit"].cat
        hours_h = np.zeros((len(units.categories), 24))
        for sign, name in [(-1, "start_s"), (1, "end_s")]:
            # By each moment, every hour of the day has passed so many times since the first day.
            days, clocks_h = np.divmod(self.spells[name].to_numpy() / HOUR_S, 24)
            cells = units.codes.to_numpy(int) * 24 + clocks_h.astype(int)
            counts, parts_h, passed = (
                np.bincount(cells, weights, hours_h.size).reshape(-1, 24)
                for weights in (None, clocks_h % 1, days - self.wall_s.min() // DAY_S)
            )
            later = counts.sum(axis=1, keepdims=True) - counts.cumsum(axis=1)
            hours_h += sign * (passed.sum(axis=1, keepdims=True) + later + parts_h)
        table = pd.DataFrame(hours_h, pd.Index(units.categories, name="unit"), HOURS)
        table.insert(0, "busy_hours", table.sum(axis=1))
        return table.drop(NOT_GIVEN, errors="ignore")

    def _when(self, wall_s: Floats) -> dict[str, Any]:
        day = (wall_s // DAY_S - self.wall_s.min() // DAY_S).astype(int)
        return {
            "day": day,
            "hour": pd.Categorical((wall_s % DAY_S // HOUR_S).astype(int), range(24)),
            "weekday": pd.Categorical(self.days.day_name(), WEEKDAYS)[day],
            "month": pd.Categorical(self.days.strftime("%Y-%m"))[day],
        }

    def _timed(self, times_s: Floats, priorities: np.ndarray, counts: np.ndarray) -> pd.DataFrame:
        times_s = np.where(counts, times_s, np.nan)
        is_in_time = times_s <= np.take(self.targets_s, priorities - 1)
        return pd.DataFrame(
            {
                "priority": priorities,
                "is_background": ~counts,
                "response_s": times_s,
                "is_in_time": np.where(np.isnan(times_s), np.nan, is_in_time),
            }
        )

    def _of_calls(self, texts: Texts | None) -> pd.Categorical[str]:
        """A value for each call, from the first of its rows that has one."""
        own, codes = _categories(texts), np.full(len(self.log.calls), -1)
        rows = np.flatnonzero(own.codes >= 0)[::-1]
        codes[self.log.call[rows]] = own.codes[rows]
        return pd.Categorical.from_codes(codes, own.categories).remove_unused_categories()

    def _districts(self) -> pd.Categorical[str]:
        if self.districts is None:
            return self._of_calls(self.log.district)
        codes = self.districts.of(np.stack([self.log.calls.lat, self.log.calls.lon], axis=1))
        return pd.Categorical.from_codes(codes, pd.Index(self.districts.distinct_names))


def _categories(texts: Texts | None) -> pd.Categorical[str]:
    """The texts as categories, in which an empty text is missing."""
    codes, names = pd.factorize(np.array([""], object) if texts is None else texts, sort=True)
    has_empty = int(names[0] == "")
    return pd.Categorical.from_codes(codes - has_empty, pd.Index(names[has_empty:], dtype=str))


def _named(columns: dict[str, pd.Categorical[str]]) -> dict[str, Any]:
    """The columns that have any value, with `NOT_GIVEN` in place of missing values."""
    found = {}
    for name, it in columns.items():
        if it.isna().any() and NOT_GIVEN not in it.categories:
            it = it.add_categories([NOT_GIVEN])
        if it.notna().any():
            found[name] = it.fillna(NOT_GIVEN) if it.isna().any() else it
    return found


def _summary(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    groups = rows.groupby(name, observed=False)
    times_s = groups["response_s"]
    return pd.DataFrame(
        {
            "calls": groups.size(),
            "background": groups["is_background"].sum(),
            "responses": times_s.count(),
            "mean_response_s": times_s.mean(),
            "median_response_s": times_s.median(),
            "p90_response_s": times_s.quantile(0.9),
            "within_target_share": groups["is_in_time"].mean(),
        }
    )
