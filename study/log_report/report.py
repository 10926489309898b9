"""The report on a log, and its folder."""

from __future__ import annotations

import shlex
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...core.wording import counted, listed, quoted
from ...maps.store import CompiledMap
from ...scenario.inputs.reading import READING_NAME
from ...scenario.tables.import_report import ImportReport, SkippedRow
from ..calibration.spans import FEWEST_DRIVES, FEWEST_JUDGED
from ..reporting.folder import ReportFolder
from ..reporting.html import clock, number
from ..reporting.page import Block, Bullets, Cards, Fold, Heading, Report, Styled, Table
from . import charts
from .advice import SuggestedFlag, advise
from .checks import Check, Split, check_rows, empty_days, find_splits
from .figures import GROUPINGS, NOT_GIVEN, LogFigures

_OTHERS = ("stages", "busy-hours", "checks", "faults", "skipped")
FILES = (*(f"by-{it}.csv" for it in ("priority", *GROUPINGS)), *(f"{it}.csv" for it in _OTHERS))

_FEWEST_RANKED = 30  # responses of a district
_NOTABLE_SHARE = 0.05  # of a fault, for it to stand beside the answer
_ROWS_UNFOLDED, _MOST_ROWS = 10, 60
_MOST_SPLITS = 4
_TIMES = (("mean", "mean"), ("median", "median"), ("p90", "90th percentile"))
_HEADS = {"mean": "Mean", "median": "Median", "p90": "90% within"}  # short enough for a phone


@dataclass(frozen=True, eq=False)
class LogReport:
    figures: LogFigures
    reading: ImportReport
    folder: Path
    scenario: Path | None = None
    compiled: CompiledMap | None = None  # the scenario's

    @cached_property
    def checks(self) -> list[Check]:
        return check_rows(self.figures)

    @cached_property
    def splits(self) -> list[Split]:
        roles = ("unit", "station", "origin", "destination", "district")
        return find_splits(self.figures, {self.reading.reading.columns.get(it, "") for it in roles})

    @cached_property
    def advice(self) -> list[SuggestedFlag]:
        return advise(self.figures, self.reading, self.splits)

    @property
    def command(self) -> str | None:
        """The command that would calibrate on this log, or None if it cannot be fitted."""
        is_usable = self.figures.calls["response_s"].notna() & ~np.isnan(self.figures.log.calls.lat)
        if is_usable.sum() < FEWEST_DRIVES + FEWEST_JUDGED:
            return None
        words = ["ambuswarm", "calibrate", self.scenario or "SCENARIO", "--log", self.reading.path]
        words += ["--reading", self.folder / READING_NAME]
        words += [word for advice in self.advice for word in advice.words]
        return shlex.join(map(str, [*words, "--out", "fitted"]))

    @cached_property
    def answer(self) -> list[str]:
        figures, total = self.figures, self.figures.overall
        background = total["background"]
        other = f", of which {background:,.0f} are background work" if background else ""
        sentences = [
            f"The log holds {counted(len(figures.calls), 'call')} in "
            f"{counted(len(figures.days), 'day')}{other}."
        ]
        if len(kinds := figures.by.get("kind", pd.DataFrame())) > 1:
            share = kinds["calls"].iloc[0] / len(figures.calls)
            sentences.append(
                f"They are of {len(kinds):,} kinds, and {share:.0%} are {quoted(kinds.index[0])}."
            )
        for priority, own in figures.by["priority"].query("responses > 0").iterrows():
            which = "" if self.reading.priority_warning else f"priority {priority} "
            sentences.append(
                f"Half of the {which}responses were within {clock(own['median_response_s'])}, "
                f"and nine in ten within {clock(own['p90_response_s'])}."
            )
        return [*sentences, *self._gap_between_districts(), *map(_warning, self._warnings())]

    def _gap_between_districts(self) -> list[str]:
        table, top = self.figures.by.get("district"), self.figures.top_priority
        if table is None:
            return []
        key = "urgent_" if top else ""
        is_ranked = (table[f"{key}responses"] >= _FEWEST_RANKED) & (table.index != NOT_GIVEN)
        medians_s = table.loc[is_ranked, f"{key}median_response_s"]
        if len(medians_s) < 2:
            return []
        return [
            f"By district, the median response{f' of priority {top}' if top else ''} runs from "
            f"{clock(medians_s.min())} in {medians_s.idxmin()} to {clock(medians_s.max())} in "
            f"{medians_s.idxmax()}."
        ]

    def _warnings(self) -> list[str]:
        sentences = [*self.reading.faults]
        if planned := next((it for it in self.splits if it.seems_planned), None):
            sentences.append(f"These figures may mix in planned work. {_describe(planned)}")
        notable = [
            f"{check.name.lower()} ({check.share:.0%} of {check.noun}s)"
            for check in self.checks
            if check.share >= _NOTABLE_SHARE
        ]
        if len(self.reading.skipped) >= _NOTABLE_SHARE * self.reading.row_count:
            notable.append(f"{counted(len(self.reading.skipped), 'row')} could not be read")
        if days := empty_days(self.figures):
            notable.append(f"no call on {listed(days, limit=3)}")
        return sentences + ([f"Check the data: {'; '.join(notable)}."] if notable else [])

    def write(self, folder: ReportFolder) -> None:
        figures, log = self.figures, self.figures.log
        frames = {f"by-{name}": table for name, table in figures.by.items()}
        frames |= {"stages": figures.stages} if len(figures.stages) else {}
        frames |= {} if figures.busy_hours is None else {"busy-hours": figures.busy_hours}
        tables = {f"{name}.csv": _as_csv(frame) for name, frame in frames.items()}
        rows = [(it.name, it.noun, int(it.rows.sum()), it.among) for it in self.checks]
        tables["checks.csv"] = Table(["check", "counts", "found", "among"], rows)
        faults = [
            (log.calls.ids[log.call[row]], log.unit[row] * (check.noun == "job"), check.name)
            for check in self.checks
            for row in np.flatnonzero(check.rows).tolist()
        ]
        tables["faults.csv"] = Table(["call", "unit", "check"], faults)
        if self.reading.skipped:
            tables["skipped.csv"] = Table(SkippedRow._fields, sorted(self.reading.skipped))
        folder.write(self.page(), self.as_json(), tables)

    def as_json(self) -> dict[str, Any]:
        header, (row,) = _as_csv(self.figures.overall.to_frame().T)
        return {
            "log": self.reading.path.name,
            "first_day": f"{self.figures.days[0]:%Y-%m-%d}",
            "last_day": f"{self.figures.days[-1]:%Y-%m-%d}",
            **dict(zip(header[1:], row[1:], strict=True)),
            "checks": {check.name: int(check.rows.sum()) for check in self.checks},
            "splits": [split._asdict() for split in self.splits],
            "warnings": self._warnings(),
            "suggested_flags": [word for advice in self.advice for word in advice.words],
        }

    def page(self) -> Report:
        figures, options = self.figures, self.reading.reading
        chosen = f" Only rows with {listed(map(quoted, options.where))}." if options.where else ""
        return Report(
            f"What {self.reading.path.name} shows",
            f"From {figures.days[0]:%Y-%m-%d} to {figures.days[-1]:%Y-%m-%d}.{chosen} Every figure "
            "is the log's own, and none is simulated. Times are minutes and seconds.",
            self.answer,
            [*self._calls(), *self._places(), *self._work(), *self._data(), *self._next_step()],
            self.compiled.credit if self.compiled else "",
        )

    def _calls(self) -> list[Block]:
        figures, total = self.figures, self.figures.overall
        cards = [(number(24 * len(figures.calls) / len(figures.covered), ",.1f"), "calls a day")]
        blocks: list[Block] = [Cards(cards), Heading("By priority")]
        if total["responses"]:
            cards += [
                (clock(total[f"{key}_response_s"]), f"{word} response") for key, word in _TIMES
            ]
            targets = listed(
                clock(figures.targets_s[it - 1]) for it in figures.by["priority"].index
            )
            source = "the scenario's" if self.scenario else "assumed; `--scenario` gives your own"
            blocks.append(
                "A response runs from a call's receipt until the first of its units arrives, of "
                f"whatever type. A call with no arrival has none. The targets ({targets}) "
                f"are {source}."
            )
        if figures.top_priority:
            blocks.append(f"Below, urgent means priority {figures.top_priority}.")
        blocks += [_warning(it) for it in [self.reading.priority_warning] if it]
        blocks += self._table("priority")
        for name in ("hour", "weekday", "month"):
            chart = [charts.over_time(figures, name)] if len(figures.by[name]) > 1 else []
            blocks += [Heading(f"By {name}"), *chart, *self._table(name, is_folded=bool(chart))]
        return blocks

    def _places(self) -> list[Block]:
        chart = charts.call_map(self.figures, self.compiled.graph if self.compiled else None)
        blocks: list[Block] = [Heading("By district and place"), *filter(None, [chart])]
        for name, title in [("district", None), ("kind", "By kind of call")]:
            blocks += [Heading(title)] if title else []
            if name == "district" and self.figures.districts:
                blocks += self._table(name)
            elif name in self.figures.by:
                blocks += [f"From the column {self.reading.columns[name]}.", *self._table(name)]
            else:
                flags = f"`--column {name}=NAME`" + ("" if title else " or `--districts FILE`")
                blocks.append(Styled(f"No column gives the {name}. Use {flags}.", "note"))
        return blocks

    def _work(self) -> list[Block]:
        figures, blocks = self.figures, list[Block]()
        if len(figures.stages):
            rows = [
                (name, number(count), *map(_clock, times_s))
                for name, count, *times_s in figures.stages.itertuples()
            ]
            header = ["Stage", "Jobs", *_HEADS.values()]
            blocks += [Heading("The stages of a job"), "Each unit sent to a call is one job."]
            blocks.append(Table(header, rows))
        if "unit" in figures.by:
            blocks += [
                Heading("By unit"),
                "Here a response is the unit's own arrival, even if another came first.",
            ]
        if figures.busy_hours is not None:
            blocks[-1] = (
                f"{blocks[-1]} A unit is busy from being sent until it is free. Its share is of "
                "the whole period, since the log does not say when it was on duty."
            )
            blocks.append(charts.busy_units(figures, figures.busy_hours))
        if len(figures.by.get("type", ())) > 1:
            blocks += self._table("type")
        return blocks + (self._table("unit") if "unit" in figures.by else [])

    def _data(self) -> list[Block]:
        rows = [
            (it.name, f"{it.rows.sum():,} of {counted(it.among, it.noun)}", _share(it.share))
            for at, it in enumerate(self.checks)
            if it.rows.any() or at < 3
        ]
        blocks: list[Block] = [
            Heading("Checks of the data"),
            Table(["Fault", "Found", "Share"], rows),
            "A time that is missing, reversed or too long is left out of its stage. A very short "
            "drive is kept: it may be a late press of a button, or a patient met in the street. "
            "`faults.csv` names each call.",
            Heading("Different kinds of work", 3),
        ]
        firsts = {split.column: split for split in reversed(self.splits)}.values()
        found = [_describe(split) for split in self.splits if split in firsts]
        none = "No column splits the log into very different kinds of work."
        blocks.append(Bullets(found[:_MOST_SPLITS]) if found else none)
        roles = Table(["Role", "Column", "Values, as understood"], self.reading.roles())
        notes = Bullets(self.reading.sentences(with_columns=False))
        return [*blocks, Fold("How the log was read", [roles, notes])]

    def _next_step(self) -> list[Block]:
        if self.command is None:
            return []
        reasons = [f"`{it.words[0]}`: {it.reason}" for it in self.advice]
        return [Heading("To fit a model to this log"), f"`{self.command}`", Bullets(reasons)]

    def _table(self, name: str, *, is_folded: bool = False) -> list[Block]:
        frame = self.figures.by[name]
        columns: dict[str, tuple[str, Callable[[float], str]]] = {
            "calls": ("Jobs" if name in ("unit", "type") else "Calls", number),
            "background": ("Background", number),
            "busy_hours": ("Busy hours", lambda hours: number(hours, ",.1f")),
            "busy_share": ("Busy", _share),
            "responses": ("Reached", number),
            **{f"{key}_response_s": (head, _clock) for key, head in _HEADS.items()},
            "within_target_share": ("In target", _share),
            "urgent_median_response_s": ("Urgent median", _clock),
        }
        if name != "priority":  # so that the table fits a phone
            del columns["responses"], columns["mean_response_s"], columns["within_target_share"]
        if "busy_hours" in frame:
            del columns["urgent_median_response_s"]
        labels = {"hour": "{:02}:00", "priority": "Priority {}"}.get(name, "{}")
        shown = [key for key in columns if key in frame and frame[key].fillna(0).any()]
        rows = [
            (
                labels.format(label),
                *(columns[key][1](value) for key, value in zip(shown, values, strict=True)),
            )
            for label, *values in frame[shown]
            .fillna({"busy_hours": 0})
            .head(_MOST_ROWS)
            .itertuples()
        ]
        header = [name.capitalize(), *(columns[key][0] for key in shown)]
        if is_folded:
            return [Fold("The figures", [Table(header, rows)])]
        if len(rows) <= 1.5 * _ROWS_UNFOLDED:
            return [Table(header, rows)]
        more = [f"`by-{name}.csv` has all {len(frame):,}."] if len(frame) > len(rows) else []
        rest = Table(header, rows[_ROWS_UNFOLDED:])
        return [Table(header, rows[:_ROWS_UNFOLDED]), Fold(f"{len(rest.rows)} more", [rest, *more])]


def _warning(text: str) -> Styled:
    return Styled(text, "warning")


def _clock(time_s: float) -> str:
    return clock(None if np.isnan(time_s) else time_s)


def _share(share: float) -> str:
    return number(None if np.isnan(share) else share, ".1%")


def _describe(split: Split) -> str:
    return (
        f"Where {quoted(split.column)} is {quoted(split.value)} ({split.share:.0%} of the rows), "
        f"{split.difference} for {quoted(split.usual)}."
    )


def _as_csv(frame: pd.DataFrame) -> Table:
    counts = [name for name in frame if str(name).endswith(("calls", "background", "responses"))]
    frame = frame.round(4).astype(dict.fromkeys(counts, "Int64")).reset_index().astype(object)
    return Table(list(frame.columns), frame.where(frame.notna(), None).to_numpy().tolist())
