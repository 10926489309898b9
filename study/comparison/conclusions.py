"""What a comparison found, in sentences."""

from __future__ import annotations

from collections.abc import Iterable

from ..policies.registry import SWARM
from ..reporting.html import clock, number
from .intervals import Estimate
from .statistics import Statistics

_OVERLOADED_SHARE = 0.9


def conclusion(figures: Statistics) -> list[str]:
    """The main finding first."""
    subject, baseline = figures.subject, figures.design.baseline
    ours, theirs = figures.mean(subject).mean, figures.mean(baseline).mean
    if ours is None or theirs is None:
        return [f"With {_named(subject if ours is None else baseline)}, no call is reached."]
    sentences = [
        f"With {_named(subject)}, the mean response is {_spoken(ours)}, against {_spoken(theirs)} "
        f"with {_named(baseline)}: {_gap(figures.change(subject))}.",
        _both(figures, "within_target_share", ".1%", "{} of calls are reached within target")
        + " "
        + _both(figures, "km_per_unit_day", ",.0f", "A unit drives {} km a day"),
    ]
    if len(figures.priorities) > 1:
        urgent = figures.priorities[0]
        gap = _gap(figures.change(subject, priority=urgent))
        sentences.insert(1, f"For the most urgent calls, of priority {urgent}, it is {gap}.")
    if (rival := figures.rival) and figures.mean(rival).mean is not None:
        sentences.append(
            f"The quickest of the other policies that a fleet can drive is {_named(rival)}, at "
            f"{_spoken(figures.mean(rival).mean)}. Against it, the response with "
            f"{_named(subject)} is {_gap(figures.change(subject, against=rival))}."
        )
    sentences += [
        f"No fleet can drive {name}, whose idle units move in no time. As a yardstick, its "
        f"response against {_named(baseline)} is {_gap(figures.change(name))}."
        for name, candidate in figures.design.candidates.items()
        if not candidate.drivable
    ]
    return sentences


def cautions(cases: Iterable[Statistics]) -> list[str]:
    """Reasons not to take the figures at face value."""
    sentences = []
    for figures in cases:
        where = f"At load {figures.case.load:g} with {figures.case.units} units"
        names = figures.design.candidates
        sentences += [
            f"{where}, {_named(name)} never reached {figures.unserved(name):,} of the calls. "
            "Its response times leave those out."
            for name in names
            if figures.unserved(name)
        ]
        if any((figures.mean(n, "utilisation").mean or 0) > _OVERLOADED_SHARE for n in names):
            sentences.append(
                f"{where}, units are busy over {_OVERLOADED_SHARE:.0%} of the time. The queue may "
                "grow without end, and then response times depend on the length of the run."
            )
    return sentences


def with_interval(change: Estimate) -> str:
    """As a table's cell."""
    text = number(change.mean, "+.1%")
    if change.low is None:
        return text
    return f"{text} ({number(change.low, '+.1%')} to {number(change.high, '+.1%')})"


def _named(policy: str) -> str:
    return "the swarm" if policy == SWARM else policy


def _spoken(duration_s: float | None) -> str:
    spoken = clock(duration_s).replace(":", " min ").removeprefix("0 min ") + " s"
    return spoken.replace(" ", "\N{NO-BREAK SPACE}")


def _both(figures: Statistics, metric: str, style: str, sentence: str) -> str:
    ours, theirs = (
        number(figures.mean(name, metric).mean, style)
        for name in (figures.subject, figures.design.baseline)
    )
    return f"{sentence.format(ours)}, against {theirs}."


def _gap(change: Estimate) -> str:
    mean, low, high = change
    if mean is None:
        return "not comparable"
    if mean == low == high == 0:
        return "the same"
    gap = f"{abs(mean):.1%} {'shorter' if mean < 0 else 'longer'}"
    if low is None or high is None:
        return f"{gap}, in one replication, which may be chance"
    if not change.sign:
        return f"{gap}, which may be chance (95% interval: {-low:.1%} shorter to {high:.1%} longer)"
    least, most = sorted([abs(low), abs(high)])
    return f"{gap} (95% interval: {least:.1%} to {most:.1%})"
