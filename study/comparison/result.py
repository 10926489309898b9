"""A finished comparison, and the files that it writes."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from html import escape
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...core.wording import listed, printable, quoted
from ...scenario.basis import baseline_check, caveats, rests_on
from ..policies.registry import CURRENT
from ..reporting.folder import REPORT, ReportFolder
from ..reporting.html import number
from ..reporting.page import Report, Table
from .conclusions import (
    cautions,
    conclusion,
    equity,
    precision_reached,
    under_faults,
    what_if,
    without_network,
)
from .design import Design, Point, Trial
from .districts import Districts
from .geography import gap_between
from .intervals import Estimate
from .model_range import OWN_MODEL, ModelChange, model_changes, range_sentences
from .precision import Precision
from .statistics import Part, Statistics
from .trials import TrialResult

FORMAT_VERSION = 1

Row = dict[str, Any]
Cases = dict[Point, Statistics]


@dataclass(frozen=True)
class Comparison:
    """`design`, `outcomes` and `cases` are of the first scenario."""

    design: Design = field(repr=False)
    outcomes: dict[Trial, TrialResult] = field(repr=False)
    variants: tuple[tuple[Design, dict[Trial, TrialResult]], ...] = field(default=(), repr=False)
    districts: Districts | None = field(default=None, repr=False)
    precision: Precision = field(default_factory=Precision, repr=False)
    # By name, the main question under each other model that fits a calibrated scenario's log.
    alternatives: dict[str, Comparison] = field(default_factory=dict, repr=False)

    @cached_property
    def scenarios(self) -> dict[str, Cases]:
        """The cases of each scenario, by its name. With several, each is set against the first."""
        first = self.design
        bases = [Statistics(first, self.outcomes, c, None, self.districts) for c in first.cases]
        if not self.variants:
            return {first.name: {base.case: base for base in bases}}
        return {
            design.name: {
                case: replace(base, design=design, outcomes=outcomes, case=case, base=base)
                for case, base in zip(design.cases, bases, strict=True)
            }
            for design, outcomes in [(first, self.outcomes), *self.variants]
        }

    @cached_property
    def cases(self) -> Cases:
        return self.scenarios[self.design.name]

    def at(
        self,
        *,
        load: float | None = None,
        units: int | None = None,
        scenario: str | None = None,
        loss: float | None = None,
        delay_ms: float | None = None,
    ) -> Statistics:
        """One case of the sweep. What is left out is as near the first scenario's as was run,
        with the least loss and delay."""
        if (run := self.scenarios.get(scenario or self.design.name)) is None:
            names = listed(map(quoted, self.scenarios))
            raise InputError(f"There is no scenario {quoted(scenario)}. These were run: {names}.")
        fleet_size = len(self.design.city.fleet)
        asked = load, units, loss, delay_ms
        cases = [
            case
            for case in run
            if all(it in (None, own) for it, own in zip(asked, (*case, 0, 0), strict=False))
        ]
        if not cases:
            names = "; ".join(case.words for case in run)
            raise InputError(f"That case was not run. These were: {names}.")
        return run[min(cases, key=lambda c: (abs(c.units - fleet_size), abs(c.load - 1)))]

    @property
    def questions(self) -> list[Statistics]:
        """The main case of each variant, or else of the one scenario."""
        return [self.at(scenario=design.name) for design, _ in self.variants] or [self.at()]

    @property
    def every_case(self) -> list[Statistics]:
        return [figures for cases in self.scenarios.values() for figures in cases.values()]

    @property
    def answer(self) -> list[str]:
        """The findings in sentences, with the main one first."""
        main = self.at()
        found = what_if(self.questions) if self.variants else conclusion(main)
        found += range_sentences(self.model_changes, main.subject)
        if self.model_changes and main.quickest not in (None, main.subject, main.design.baseline):
            found[-1] += f" For the same range with {main.quickest}, list that policy first."
        for each in self.questions:
            name = f"{printable(each.design.name)}: " if len(self.questions) > 1 else ""
            found += [name + sentence for sentence in equity(each)]
        sweep = [it for case, it in self.cases.items() if case[:2] == main.case[:2]]
        sentence, is_validated = self._validation
        return [*found, *under_faults(sweep), *([sentence] if is_validated else [])]

    @cached_property
    def _validation(self) -> tuple[str, bool]:
        """Whether a calibrated scenario's baseline is the one that was validated, in a sentence."""
        main, city = self.at(), self.design.city
        if city.fit is None:
            return "", False
        if CURRENT not in self.design.candidates or main.case[:2] != (1, len(city.fleet)):
            return (
                "The baseline here is not the one that was validated on the log. That is the "
                "policy `current`, at load 1 with the scenario's own fleet."
            ), False
        sentence, is_same = baseline_check(city, main.mean(CURRENT).mean) or ("", False)
        if sentence and (other := main.reference(main.subject)[1]) != CURRENT:
            return (
                f"Changes here are measured from {other}, which was not validated. Only `current` "
                f"was, and its mean response here is {number(main.mean(CURRENT).mean)} s, against "
                f"{number(city.fit.mean_response_s)} s in the validation."
            ), False
        return sentence, is_same

    @cached_property
    def model_changes(self) -> list[ModelChange]:
        others = {model: other.questions for model, other in self.alternatives.items()}
        return model_changes({OWN_MODEL: self.questions} | others) if others else []

    @property
    def rests_on(self) -> str:
        return rests_on(self.design.city)

    @property
    def caveats(self) -> list[str]:
        """The guesses in the scenarios that could overturn any of the conclusions."""
        cities = [self.design.city, *(design.city for design, _ in self.variants)]
        return list(dict.fromkeys(sentence for city in cities for sentence in caveats(city)))

    @property
    def cautions(self) -> list[str]:
        sentence, is_validated = self._validation
        return [
            *self.caveats,
            *([sentence] if sentence and not is_validated else []),
            *without_network(self.design),
            *cautions(self.every_case),
            *precision_reached(self.precision, self.questions),
        ]

    @property
    def conclusion(self) -> list[str]:
        return [*self.answer, *self.cautions]

    def table(self) -> list[Row]:
        """A row for each scenario, case, policy, priority and metric, for `pandas.DataFrame`."""
        return [
            _row(figures, policy, metric, priority, priority=str(priority or "all"))
            for figures in self.every_case
            for policy in figures.design.candidates
            for priority in [None, *figures.priorities]
            for metric in figures.metrics(priority)
        ]

    def need_table(self) -> list[Row]:
        """As `table`, with `need` in the place of `priority`. Empty if there is only one need."""
        return [
            _row(figures, policy, metric, need, need=need)
            for figures in self.every_case
            for policy in figures.design.candidates
            for need in figures.needs
            for metric in figures.metrics(need)
        ]

    def district_table(self) -> list[Row]:
        """A row for each scenario, case, policy and district."""
        return [
            {
                **_keys(figures, policy),
                "district": district.name,
                "calls": district.calls,
                "mean_response_s": district.mean_response_s,
                "p90_response_s": district.p90_response_s,
                "within_target_share": district.within_target_share,
                **_columns("difference", district.difference_s),
                "scenario": figures.design.name,
            }
            for figures in self.every_case
            for policy, districts in figures.by_district.items()
            for district in districts
        ]

    def model_table(self) -> list[Row]:
        """The change in the subject's mean response, under each model that fits the log."""
        return [
            {
                "model": row.model,
                "scenario": row.scenario,
                "against": row.against or self.design.name,
                "priority": str(row.priority or "all"),
                **_columns("change", row.change),
            }
            for row in self.model_changes
        ]

    def runs(self) -> list[Row]:
        """A row for each simulated run."""
        metrics = self.at().metrics()
        return [
            {
                **trial.case._asdict(),
                "policy": trial.policy,
                "replication": trial.replication,
                "seed": design.seed_of(trial.replication),
                **{metric: outcome.summary[metric] for metric in metrics},
                "scenario": design.name,
            }
            for design, outcomes in [(self.design, self.outcomes), *self.variants]
            for trial, outcome in outcomes.items()
        ]

    def as_json(self) -> dict[str, Any]:
        design, main = self.design, self.at()
        return {
            "format": "ambuswarm-comparison",
            "version": FORMAT_VERSION,
            "city": design.city.region.config.name,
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
            "posts_restricted": bool(design.city.region.config.posts),
            "faults": asdict(design.faults_at(main.case)),
            "brokers": design.brokers,
            "main_case": main.case._asdict(),
            "conclusion": self.conclusion,
            "figures": self.table(),
            "runs": self.runs(),
            **_curves_and_areas(main),
            "scenarios": list(self.scenarios),
            "variants": {
                each.design.name: _curves_and_areas(each) for each in self.questions if each.base
            },
            "rests_on": self.rests_on,
            "models": self.model_table(),
            "needs": self.need_table(),
            "districts": self.district_table(),
            "district_gaps": [
                {**_keys(figures, policy), **gap._asdict(), "scenario": figures.design.name}
                for figures in self.every_case
                for policy, districts in figures.by_district.items()
                if (gap := gap_between(districts))
            ],
        }

    def html(self) -> str:
        return self._report().html()

    def write(self, folder: Path | str) -> Path:
        """Write the report, and the same figures as CSV and JSON. Returns the report's path."""
        out, content = ComparisonFolder(folder), self.as_json()
        tables = {
            name: Table(list(rows[0]), [list(row.values()) for row in rows])
            for name, key in _TABLES.items()
            if (rows := content[key])
        }
        out.write(self._report(), content, tables)
        return out.path / REPORT

    def _report(self) -> Report:
        from .page import comparison_report  # Matplotlib is slow to import, and no worker needs it

        return comparison_report(self)

    def _repr_html_(self) -> str:
        """The report in a frame, so that its style leaves the notebook's alone."""
        frame = '<iframe sandbox style="width:100%;height:40em;border:0" srcdoc="{}"></iframe>'
        return frame.format(escape(self.html()))


_TABLES = {
    "comparison.csv": "figures",
    "runs.csv": "runs",
    "by-need.csv": "needs",
    "by-district.csv": "districts",
    "by-model.csv": "models",
}


class ComparisonFolder(ReportFolder):
    def __init__(self, path: Path | str) -> None:
        super().__init__(path, "comparison", list(_TABLES)[:2], version=FORMAT_VERSION)

    def _files_of(self, stamp: dict[str, Any]) -> list[str]:
        return [*self._names, *(name for name, key in _TABLES.items() if stamp.get(key))]


def _curves_and_areas(figures: Statistics) -> Row:
    return {
        "curves": {
            "time_s": figures.curve_times_s.tolist(),
            "reached_share": {n: figures.curve(n).tolist() for n in figures.design.candidates},
        },
        "areas": [area._asdict() for area in figures.areas],
    }


def _keys(figures: Statistics, policy: str) -> Row:
    return {**figures.case._asdict(), "policy": policy}


def _columns(name: str, estimate: Estimate) -> Row:
    return {name: estimate.mean, f"{name}_low": estimate.low, f"{name}_high": estimate.high}


def _row(figures: Statistics, policy: str, metric: str, part: Part, **label: str) -> Row:
    """New columns go last, for readers that count them."""
    asked = policy, metric, part
    return {
        **_keys(figures, policy),
        **label,
        "metric": metric,
        **_columns("mean", figures.mean(*asked)),
        **_columns("difference", figures.difference(*asked)),
        **_columns("change", figures.change(*asked)),
        **_columns("change_from_subject", figures.change(*asked, against=figures.subject)),
        "scenario": figures.design.name,
    }
