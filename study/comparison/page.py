"""`report.html`."""

from __future__ import annotations

from collections.abc import Mapping

from ..reporting.html import map_credit, render
from . import plots
from .conclusions import cautions, conclusion, with_interval
from .design import SweepPoint
from .statistics import Statistics


def page(main: Statistics, cases: Mapping[SweepPoint, Statistics]) -> str:
    design, styles = main.design, plots.styles_for(main)
    by_load = {case.load: each for case, each in cases.items() if case.units == main.case.units}
    by_units = {float(c.units): each for c, each in cases.items() if c.load == main.case.load}
    sweeps = [
        plots.sweep(swept, label, styles)
        for swept, label in [(by_load, "Load (times the usual calls)"), (by_units, "Units")]
        if len(swept) > 1
    ]
    return render(
        "compare.html",
        credit=map_credit(design.city),
        design=design,
        briefing=design.city.region.briefing,
        main=main,
        cases=cases,
        conclusion=conclusion(main),
        cautions=cautions(cases.values()),
        curves=plots.response_curves(main, styles),
        trade_off=plots.response_against_km(main, styles),
        change_map=plots.change_map(main) if main.areas else None,
        sweeps=sweeps,
        with_interval=with_interval,
    )
