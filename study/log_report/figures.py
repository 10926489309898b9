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
NOT_GIVEN = "(none)"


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
        named = {"district": self._district_names(), "kind": self._of_calls(log.kind)}
        return self._timed(log.response_s, log.calls.priorities, log.calls.is_scored).assign(
            **self._when(self.wall_s),
            **{name: _categories(texts) for name, texts in named.items() if texts.any()},
        )

    @cached_property
    def jobs(self) -> pd.DataFrame:
        """A row for each unit sent. Its response is its own arrival, even if another came first."""
        log = self.log
        named = {"unit": log.unit, "type": log.type}
        return self._timed(log.span_s(RESPONSE), log.priority, is_scored(log)).assign(
            **{name: _categories(texts) for name, texts in named.items() if texts.any()}
        )

    @cached_property
    def overall(self) -> pd.Series[float]:
        return _summary(self.calls.assign(all=0), "all").iloc[0]

    @cached_property
    def top_priority(self) -> int | None:
        """The most urgent one that has responses, if others have some too."""
        found = self.calls.loc[self.calls["response_s"].notna(), "priority"].unique()
        return int(found.min()) if len(found) > 1 else None

    @cached_property
    def by(self) -> dict[str, pd.DataFrame]:
        """A table for each way of grouping that the log allows."""
        tables = {"priority": _summary(self.calls, "priority")}
        for name in ("hour", "weekday", "month", "district", "kind", "type", "unit"):
            rows = self.calls if name in self.calls else self.jobs
            if name not in rows:
                continue
            table = _summary(rows, name)
            if self.top_priority:
                urgent = _summary(rows[rows["priority"] == self.top_priority], name)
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
        """Of every unit sent, without background work."""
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
        spells = spells[log.unit != ""].dropna().sort_values("start_s", kind="stable")
        free_s = spells.groupby("unit", observed=True)["end_s"].cummax()
        free_s = free_s.groupby(spells["unit"], observed=True).shift()
        starts = free_s.fillna(0).clip(spells["start_s"], spells["end_s"])
        return pd.DataFrame(spells.assign(start_s=starts, overlap_s=starts - spells["start_s"]))

    @cached_property
    def busy_hours(self) -> pd.DataFrame | None:
        """By unit: in all, and in each hour of the day."""
        if self.spells is None:
            return None
        units = self.spells["unit"].cat
        days, clocks_s = np.divmod(self.spells[["start_s", "end_s"]].to_numpy().T, DAY_S)
        table = pd.DataFrame(index=pd.Index(units.categories, name="unit"))
        for hour, name in enumerate(HOURS):
            start_h, end_h = days + (clocks_s / HOUR_S - hour).clip(0, 1)
            table[name] = np.bincount(units.codes, end_h - start_h, len(table))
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

    def _of_calls(self, texts: Texts | None) -> Texts:
        """From the first of each call's rows that has a value."""
        found = np.full(len(self.log.calls), "", dtype=object)
        if texts is not None:
            rows = np.flatnonzero(texts != "")[::-1]
            found[self.log.call[rows]] = texts[rows]
        return found

    def _district_names(self) -> Texts:
        if self.districts is None:
            return self._of_calls(self.log.district)
        index = self.districts.of(np.stack([self.log.calls.lat, self.log.calls.lon], axis=1))
        return np.array([*self.districts.distinct_names, ""], dtype=object)[index]


def _categories(texts: Texts) -> pd.Categorical[str]:
    return pd.Categorical(np.where(texts == "", NOT_GIVEN, texts))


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
