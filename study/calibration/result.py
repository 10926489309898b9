"""A finished calibration, and the folder that it writes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...scenario.basis import caveats
from ...scenario.city import City
from ...scenario.inputs.reading import READING_NAME, write_reading
from ...scenario.inputs.stage_columns import Milestone
from ...scenario.starter.call_import import refuse_overwriting, remove_old_skips, skipped_path
from ...scenario.tables.import_report import ImportReport
from ..reporting.folder import ReportFolder
from .draft import FILES, ScenarioDraft
from .model_fit import ModelFit
from .practices import describe
from .report import calibration_report
from .spans import LeftOut, known, left_out, stages_of
from .validation import VERDICTS, Agreement, Validation, figures_of

FORMAT_VERSION = 1

_EXPLAINED = 1.5  # times the error of repeating the earlier part
_LOG_STEM = "log.csv"  # after which the list of skipped rows is named


def check_folder(folder: str | Path, inputs: tuple[Path, ...]) -> ReportFolder:
    refuse_overwriting([skipped_path(Path(folder, _LOG_STEM))], inputs)
    return ReportFolder(folder, "calibration", FILES, inputs, FORMAT_VERSION)


@dataclass(frozen=True, eq=False)
class Calibration:
    """`tests` has a validation for each of the fit's models. The scenario's own is the first."""

    draft: ScenarioDraft
    fit: ModelFit
    tests: list[Validation]
    split_s: float
    import_report: ImportReport
    inputs: tuple[Path, ...]
    scenario_notes: tuple[str, ...] = ()  # what was chosen or skipped in the first scenario

    def __repr__(self) -> str:
        return " ".join(self.conclusion)

    @cached_property
    def city(self) -> City:
        """The fitted scenario, with the later calls."""
        return self.draft.city()

    @property
    def verdict(self) -> str:
        return self.tests[0].verdict

    @property
    def fitted(self) -> list[str]:
        return list(self.draft.keys["calibration"]["fitted"])

    @property
    def assumed(self) -> list[str]:
        return list(self.draft.keys["calibration"]["assumed"])

    @property
    def warnings(self) -> list[str]:
        """What every later study repeats beside its conclusion."""
        return caveats(self.city)

    @cached_property
    def left_out(self) -> dict[str, list[LeftOut]]:
        return {"earlier": left_out(self.tests[0].earlier), "later": left_out(self.tests[0].later)}

    @property
    def notes(self) -> list[str]:
        """How the log was read, and what of it was left out."""
        faults = []
        for before, after in zip(*self.left_out.values(), strict=True):
            counts = {
                "missing": before.missing + after.missing,
                "reversed": before.reversed + after.reversed,
                f"over {before.longest_s / 3600:g} h": before.too_long + after.too_long,
            }
            if found := ", ".join(f"{count:,} {why}" for why, count in counts.items() if count):
                faults.append(f"{before.stage.lower()} ({found})")
        said = f"{self.import_report.path.name}: Left out these times: {'; '.join(faults)}."
        of_log = [*self.import_report.shown(), *self.import_report.sentences(with_columns=False)]
        return [*self.scenario_notes, *of_log, *([said] if faults else [])]

    @property
    def conclusion(self) -> list[str]:
        test = self.tests[0]
        error, distance = test.error_and_distance
        sentences = [
            f"The fit is {self.verdict}.",
            f"On {test.tested_calls:,} later calls, whose responses it never saw, each priority's "
            f"mean, median and 90th percentile were within {error:.1%} of the log's, and the "
            f"Kolmogorov-Smirnov distance was at most {distance:.3f}.",
        ]
        if repeated := test.worst(test.repeated):
            sentences.append(
                f"Simply repeating the earlier part's figures errs by {repeated[0]:.1%}, at a "
                f"distance of {repeated[1]:.3f}."
            )
            if self.verdict != "good":
                sentences[-1] += f" {_cause(test, repeated)}"
        practice = self.fit.models[0].practice
        return [
            *sentences,
            *self.warnings,
            "The policy `current` stands in for today's practice: the nearest idle unit goes, and "
            f"{describe(practice)}.",
        ]

    def as_json(self) -> dict[str, Any]:
        """The contents of validation.json."""
        test, timetable = self.tests[0], self.tests[0].city.region.timetable
        repeated = test.worst(test.repeated) or (None, None)
        return {
            "version": FORMAT_VERSION,
            "log": self.import_report.path.name,
            "split": timetable.local_time(self.split_s - timetable.origin_unix_s).isoformat(),
            "fitted_calls": len(test.earlier.calls),
            "later_calls": len(test.later.calls),
            "background_calls": int((~test.later.calls.is_scored).sum()),
            "tested_calls": test.tested_calls,
            "replays": len(test.runs),
            "observed": figures_of(known(test.later.response_s)),
            "simulated": figures_of(known(test.run_response_s), len(test.runs)),
            "replayed_mean_s": float(np.nanmean(test.run_response_s[test.typical_run])),
            **_judgement(test),
            "earlier": dict(zip(("error", "ks_distance"), repeated, strict=True)),
            "by_priority": {
                str(priority): {
                    "observed": figures_of(test.observed_s(calls)),
                    "simulated": _agreement(test.simulated[priority]),
                    "earlier": _agreement(test.repeated.get(priority)),
                }
                for priority, calls in test.priorities.items()
            },
            "stages": {
                name: {"observed_mean_s": float(seen_s.mean()), "simulated_mean_s": float(s.mean())}
                for name, seen_s, s in test.stage_rows()
            },
            "utilisation": {
                kind: dict(zip(("on_duty", "observed", "simulated"), figures, strict=True))
                for kind, figures in test.utilisation.items()
            },
            "fitted": self.fitted,
            "assumed": self.assumed,
            "invented_stations": list(self.city.invented_stations),
            "warnings": self.warnings,
            "models": [
                {"name": it.name, "policy": it.practice.policy, "fixed_share": it.fixed_share}
                | _judgement(own)
                for it, own in zip(self.fit.models, self.tests, strict=True)
            ],
            "left_out": {part: [it._asdict() for it in own] for part, own in self.left_out.items()},
        }

    def write(self, folder: str | Path) -> Path:
        """Write the scenario, its tables, validation.json and the report. Returns the report."""
        folder = Path(folder)
        summary, reading = self.as_json(), [*self.scenario_notes, *self.import_report.sentences()]
        report = calibration_report(
            self.tests[0], self.fit, summary, self.conclusion, reading, self.left_out
        )
        files = [name for name in FILES if name != "posts.csv" or self.draft.posts]
        check_folder(folder, self.inputs).write(report, summary, others=files)
        self.draft.write(folder)
        if self.import_report.skipped:
            self.import_report.write_skipped(skipped_path(folder / _LOG_STEM))
        else:
            remove_old_skips(folder / _LOG_STEM)
        write_reading(folder / READING_NAME, {"log": self.import_report})
        return folder / "report.html"


def _cause(test: Validation, repeated: tuple[float, float]) -> str:
    """Why a fit is not good. A change between the parts explains only an error of its size."""
    limits = zip(test.error_and_distance, VERDICTS["good"], repeated, strict=True)
    if all(own <= max(good, _EXPLAINED * other) for own, good, other in limits):
        return "So the two parts differ by about as much, by chance or by a change in the service."
    stages = [
        (name.lower(), simulated_s.mean(), seen_s.mean())
        for name, seen_s, simulated_s in test.stage_rows()
        if stages_of(test.later)[name].end <= Milestone.ARRIVED
    ]
    name, simulated_s, seen_s = max(stages, key=lambda it: abs(it[1] - it[2]), default=("", 0, 0))
    priority = max(test.judged, key=lambda it: test.simulated[it].error)
    sentences = [
        "So a change between the parts does not explain the error. It is largest for priority "
        f"{priority}, which has {len(test.observed_s(test.priorities[priority])):,} calls."
    ]
    if abs(simulated_s - seen_s) > VERDICTS["good"][0] * seen_s:
        sentences.append(
            f"It errs most in {name}: a mean of {simulated_s:,.0f} s, against {seen_s:,.0f} s."
        )
    return " ".join(
        [
            *sentences,
            "`ambuswarm calls report` shows whether the log mixes different kinds of work.",
        ]
    )


def _judgement(test: Validation) -> dict[str, Any]:
    error, distance = test.error_and_distance
    return {"verdict": test.verdict, "error": error, "ks_distance": distance}


def _agreement(found: Agreement | None) -> dict[str, Any] | None:
    return found and found.figures | {"error": found.error, "ks_distance": found.ks_distance}
