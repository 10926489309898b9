"""A finished comparison, and the files that it writes."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...runtime.csv_files import write_csv
from ...runtime.files import replacing
from .conclusions import cautions, conclusion
from .design import Design, SweepPoint, Trial
from .statistics import Statistics
from .trials import TrialResult

FORMAT_VERSION = 1

Row = dict[str, Any]


@dataclass(frozen=True)
class Comparison:
    design: Design = field(repr=False)
    outcomes: dict[Trial, TrialResult] = field(repr=False)

    @cached_property
    def cases(self) -> dict[SweepPoint, Statistics]:
        return {case: Statistics(self.design, self.outcomes, case) for case in self.design.cases}

    def at(self, *, load: float | None = None, units: int | None = None) -> Statistics:
        """One case of the sweep. What is left out is as near the scenario's own as was run."""
        fleet_size = len(self.design.city.fleet)
        cases = [c for c in self.cases if load in (None, c.load) and units in (None, c.units)]
        if not cases:
            run = "; ".join(f"load {case.load:g}, {case.units} units" for case in self.cases)
            raise InputError(f"That case was not run. These were: {run}.")
        return self.cases[min(cases, key=lambda c: (abs(c.units - fleet_size), abs(c.load - 1)))]

    @property
    def conclusion(self) -> list[str]:
        return [*conclusion(self.at()), *cautions(self.cases.values())]

    def table(self) -> list[Row]:
        """A row for each case, policy, priority and metric, as `pandas.DataFrame` takes them."""
        return [
            _row(figures, policy, metric, priority)
            for figures in self.cases.values()
            for policy in self.design.candidates
            for priority in [None, *figures.priorities]
            for metric in figures.metrics(priority)
        ]

    def runs(self) -> list[Row]:
        """A row for each simulated run."""
        metrics = self.at().metrics()
        return [
            {
                **trial.case._asdict(),
                "policy": trial.policy,
                "replication": trial.replication,
                "seed": self.design.seed_of(trial.replication),
                **{metric: outcome.summary[metric] for metric in metrics},
            }
            for trial, outcome in self.outcomes.items()
        ]

    def as_json(self) -> dict[str, Any]:
        design, main = self.design, self.at()
        return {
            "format": "ambuswarm-comparison",
            "version": FORMAT_VERSION,
            "city": design.city.region.briefing.name,
            "subject": main.subject,
            "baseline": design.baseline,
            "policies": {
                name: {"description": candidate.description, "drivable": candidate.drivable}
                for name, candidate in design.candidates.items()
            },
            "replications": design.replications,
            "calls": design.calls,
            "warm_up_calls": design.warm_up_calls,
            "seed": design.seed,
            "recorded": design.recorded,
            "posts_restricted": bool(design.city.region.briefing.posts),
            "main_case": main.case._asdict(),
            "conclusion": self.conclusion,
            "figures": self.table(),
            "runs": self.runs(),
            "curves": {
                "time_s": main.curve_times_s.tolist(),
                "reached_share": {name: main.curve(name).tolist() for name in design.candidates},
            },
            "areas": [area._asdict() for area in main.areas],
        }

    def html(self) -> str:
        from .page import page  # Matplotlib is slow to import, and workers never need it

        return page(self.at(), self.cases)

    def write(self, folder: Path | str) -> Path:
        """Write the report, and the same figures as CSV and JSON. Returns the report's path."""
        folder, content = Path(folder), self.as_json()
        for name, rows in [("comparison.csv", content["figures"]), ("runs.csv", content["runs"])]:
            write_csv(folder / name, list(rows[0]), (list(row.values()) for row in rows))
        with replacing(folder / "comparison.json") as draft:
            draft.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")
        with replacing(folder / "report.html") as draft:
            draft.write_text(self.html(), encoding="utf-8")
        return folder / "report.html"

    def _repr_html_(self) -> str:
        """In a frame, so that its style leaves the notebook's alone."""
        frame = '<iframe sandbox style="width:100%;height:40em;border:0" srcdoc="{}"></iframe>'
        return frame.format(escape(self.html()))


def _row(figures: Statistics, policy: str, metric: str, priority: int | None) -> Row:
    row: Row = {
        **figures.case._asdict(),
        "policy": policy,
        "priority": str(priority or "all"),
        "metric": metric,
    }
    estimates = {
        "mean": figures.mean(policy, metric, priority),
        "difference": figures.difference(policy, metric, priority),
        "change": figures.change(policy, metric, priority),
        "change_from_subject": figures.change(policy, metric, priority, against=figures.subject),
    }
    for name, (mean, low, high) in estimates.items():
        row |= {name: mean, f"{name}_low": low, f"{name}_high": high}
    return row
