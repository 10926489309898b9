"""A calibration's report."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ...core.wording import counted
from ..reporting.html import clock, map_credit, number
from ..reporting.page import Block, Bullets, Cards, Heading, Report, Styled, Table
from . import charts
from .model_fit import ModelFit
from .practices import describe
from .spans import LeftOut
from .validation import FIGURES, VERDICTS, Agreement, Validation, figures_of

_FIGURE_NAMES = ("Mean", "Median", "90th percentile")


def calibration_report(
    test: Validation,
    fit: ModelFit,
    summary: Mapping[str, Any],
    conclusion: Sequence[str],
    reading: Sequence[str],
    left_out: Mapping[str, list[LeftOut]],
) -> Report:
    """`summary` is what validation.json holds, and `reading` says how the log was read."""
    return Report(
        f"{test.city.region.config.name}: the model against the log",
        f"Fitted to the {summary['fitted_calls']:,} calls of {summary['log']} before "
        f"{summary['split'][:16].replace('T', ' ')}, and tested on the "
        f"{summary['later_calls']:,} after.",
        [Styled(it, "warning") if it in summary["warnings"] else it for it in conclusion],
        [
            Heading("Assumed"),
            "The log does not show these, so they are guesses. Every later study lists them.",
            Bullets([f"{it[0].upper()}{it[1:]}." for it in summary["assumed"]]),
            f"Fitted to the log: {', '.join(summary['fitted'])}.",
            *_baseline(summary),
            *_response(test),
            Heading("By hour"),
            charts.hours(test),
            Heading("By place"),
            charts.maps(test),
            *_stages(test),
            *_utilisation(test),
            *_driving(test, fit, summary["models"]),
            *_practice(fit),
            Heading("How the log was read"),
            Bullets(reading),
            "These times were left out, in the earlier / the later part. The rest of each such "
            "row still counts.",
            _left_out(left_out),
        ],
        map_credit(test.city),
    )


def _baseline(summary: Mapping[str, Any]) -> Iterator[Block]:
    tested, background = summary["tested_calls"], summary["background_calls"]
    others = {
        "are background work": background,
        "have no arrival in the log": summary["later_calls"] - tested - background,
    }
    unscored = " and ".join(f"{count:,} {why}" for why, count in others.items() if count)
    yield Heading("The baseline of later studies")
    yield Cards(
        [
            (clock(summary["observed"]["mean_response_s"]), "mean response in the log"),
            (clock(summary["simulated"]["mean_response_s"]), "in the model: the validated mean"),
            (clock(summary["replayed_mean_s"]), "in a run of the fitted scenario"),
        ]
    )
    text = f"These are means over {counted(tested, 'later call')}. "
    if unscored:
        text += f"Of the others, {unscored}. They keep units busy, and no study scores them. "
    yield text + "A comparison says how near its own baseline comes to the validated mean."


def _response(test: Validation) -> Iterator[Block]:
    good, fair = VERDICTS["good"], VERDICTS["fair"]

    def against(name: str, found: Agreement) -> list[str]:
        times = [
            Styled(
                f"{clock(found.figures[it])} ({number(found.errors[it], '+.1%')})",
                "bad" if abs(found.errors[it]) > good[0] else "",
            )
            for it in FIGURES
        ]
        distance = Styled(f"{found.ks_distance:.3f}", "bad" if found.ks_distance > good[1] else "")
        return [name, number(found.figures["calls"]), *times, distance]

    rows = []
    for priority, calls in test.priorities.items():
        seen = figures_of(test.observed_s(calls))
        name = f"Priority {priority}, observed"
        if priority not in test.judged:
            name += " (too few to judge)"
        times = [clock(seen[it]) for it in FIGURES]
        rows.append([Styled(name, "highlight"), number(seen["calls"]), *times, ""])
        rows.append(against("Simulated", test.simulated[priority]))
        if priority in test.repeated:
            rows.append(against("The earlier part, repeated", test.repeated[priority]))
    yield Heading("Response, by priority")
    yield (
        "From a call's receipt until the first of its units arrives, in minutes and seconds. The "
        f"simulated figures pool {counted(len(test.runs), 'replay')} of the later calls. Their "
        "only inputs from that part are its calls, its roster and its times with the patient."
    )
    yield Table(["Source", "Calls", *_FIGURE_NAMES, "KS distance"], rows)
    yield Styled(
        "The distance is Kolmogorov and Smirnov's: the widest gap between the two curves below. "
        f"A fit is good within {good[0]:.0%} and {good[1]}, fair within {fair[0]:.0%} and "
        f"{fair[1]}, and otherwise poor. Repeating the earlier part is hard to beat, but cannot "
        "say what a change would do.",
        "note",
    )
    yield charts.curves(test)


def _stages(test: Validation) -> Iterator[Block]:
    yield Heading("Each stage")
    yield (
        "Until the arrival, these are the times of each call's first unit. Times with the patient "
        "are inputs, so their agreement proves nothing."
    )
    header = [f"{name}, {side}" for name in _FIGURE_NAMES for side in ("observed", "simulated")]
    rows = [
        [name, *(clock(figures_of(times_s)[it]) for it in FIGURES for times_s in both_s)]
        for name, *both_s in test.stage_rows()
    ]
    yield Table(["Stage", *header], rows)
    yield charts.stages(test)


def _utilisation(test: Validation) -> Iterator[Block]:
    if not test.utilisation:
        return
    yield Heading("Utilisation")
    yield (
        "The share of the roster's hours spent on the log's calls. Work that the log leaves out is "
        "in neither figure. In the model, a first responder leaves once an ambulance has come."
    )
    rows = [
        [kind, number(on_duty, ",.1f"), number(observed, ".1%"), number(simulated, ".1%")]
        for kind, (on_duty, observed, simulated) in test.utilisation.items()
    ]
    yield Table(["Type", "On duty, on average", "Observed", "Simulated"], rows)


def _driving(test: Validation, fit: ModelFit, judged: list[dict[str, Any]]) -> Iterator[Block]:
    def by_priority(values: Sequence[float], style: str) -> str:
        return " / ".join(number(values[priority - 1], style) for priority in test.priorities)

    yield Heading("Driving, and the models that fit")
    yield (
        "A drive takes a fixed time, plus the map's time at some speed, times log-normal luck. "
        "Better positioning shortens only the second part."
    ) + "".join(f" For the type {kind}, it was fitted {how}." for kind, how in fit.methods.items())
    yield (
        "The earlier part cannot tell these models apart, so `compare` reports a gain over all of "
        "them."
        if len(fit.models) > 1
        else "No model that differs from this one fits the earlier part as well."
    ) + " Figures are by priority."
    first = fit.models[0]
    rows = [
        [
            Styled(model.name[0].upper() + model.name[1:], "highlight" if model is first else ""),
            kind,
            by_priority(driving.start_up_s, ".0f"),
            by_priority(driving.response_speed, ".2f"),
            by_priority(driving.spread, ".2f"),
            number(own["error"], ".1%"),
            number(own["ks_distance"], ".3f"),
        ]
        for model, own in zip(fit.models, judged, strict=True)
        for kind, driving in model.driving.items()
        if model is first or driving != first.driving[kind]
    ]
    law = ["Fixed part (s)", "Speed, times the map's", "Spread"]
    yield Table(["Model", "Type", *law, "Error on the later part", "KS distance"], rows)


def _practice(fit: ModelFit) -> Iterator[Block]:
    yield Heading("Today's practice")
    if len(fit.tried) == 1:
        yield (
            "Each unit's calls gather round one station, so units are taken to return there "
            "between jobs."
        )
        return
    yield (
        "Each of these was fitted to the earlier part. The misfit measures how much worse than the "
        "best it matches the times and places of the drives. A difference of over 25 rules it out. "
        "Of those within 12, the quickest is taken, so that no gain over it is overstated."
    )
    rows = [
        [Styled(describe(practice), "" if at else "highlight"), number(misfit)]
        for at, (practice, misfit) in enumerate(fit.tried)
    ]
    yield Table(["The nearest idle unit goes, and", "Misfit"], rows)


def _left_out(parts: Mapping[str, list[LeftOut]]) -> Table:
    rows = [
        [
            before.stage,
            *(f"{before[at]:,} / {after[at]:,}" for at in range(1, 5)),
            f"{number(before.longest_s / 3600)} h",
        ]
        for before, after in zip(parts["earlier"], parts["later"], strict=True)
    ]
    return Table(["Stage", "Rows", "Missing", "Reversed", "Too long", "Which is over"], rows)
