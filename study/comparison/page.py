"""`report.html`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Protocol

from ..reporting.html import map_credit, render
from . import plots
from .change_map import change_map
from .conclusions import seconds_with_interval, with_interval
from .design import SweepPoint
from .geography import FEWEST_CALLS_RANKED
from .model_range import ModelChange
from .statistics import Statistics


class Compared(Protocol):
    """What the page takes from a `Comparison`."""

    def at(self) -> Statistics: ...
    @property
    def cases(self) -> Mapping[SweepPoint, Statistics]: ...
    @property
    def questions(self) -> Sequence[Statistics]: ...
    @property
    def every_case(self) -> Sequence[Statistics]: ...
    @property
    def answer(self) -> Sequence[str]: ...
    @property
    def cautions(self) -> Sequence[str]: ...
    @property
    def model_changes(self) -> Sequence[ModelChange]: ...
    @property
    def rests_on(self) -> str: ...


def page(result: Compared) -> str:
    main, cases = result.at(), result.cases
    design = main.design
    shared = {
        "design": design,
        "briefing": design.city.region.briefing,
        "main": main,
        "cases": cases,
        "conclusion": result.answer,
        "cautions": result.cautions,
        "rests_on": result.rests_on,
        "model_changes": result.model_changes,
        "change_maps": [(each, change_map(each)) for each in result.questions],
        "fewest_ranked": FEWEST_CALLS_RANKED,
        "with_interval": with_interval,
        "seconds_with_interval": seconds_with_interval,
    }
    credit = map_credit(design.city)
    if main.base:
        scenarios = [main, *result.questions]
        return render(
            "what_if.html",
            credit=credit,
            scenarios=scenarios,
            every_case=result.every_case,
            curves=plots.scenario_curves(scenarios),
            **shared,
        )
    styles = plots.styles_for(main)
    by_load = {case.load: each for case, each in cases.items() if case.units == main.case.units}
    by_units = {float(c.units): each for c, each in cases.items() if c.load == main.case.load}
    sweeps = [
        plots.sweep(swept, label, styles)
        for swept, label in [(by_load, "Load (times the usual calls)"), (by_units, "Units")]
        if len(swept) > 1
    ]
    return render(
        "compare.html",
        credit=credit,
        curves=plots.response_curves(main, styles),
        trade_off=plots.response_against_km(main, styles),
        sweeps=sweeps,
        **shared,
    )
