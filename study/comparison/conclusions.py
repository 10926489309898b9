"""What a comparison found, in sentences."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict

from ...core.wording import counted, listed, printable
from ..policies.registry import CURRENT, SWARM
from ..reporting.html import clock, number
from . import intervals
from .design import Design, NetworkPoint
from .fleet_changes import fleet_sentences
from .geography import FEWEST_CALLS_RANKED, DistrictFigures, gap_between
from .intervals import Estimate
from .precision import Precision
from .statistics import Part, Statistics

_OVERLOADED_SHARE = 0.9
_NONE_SCORED = "None of the calls in these runs is scored. Ask for more --calls."


def conclusion(figures: Statistics) -> list[str]:
    """The findings about policies, with the main one first."""
    subject, baseline = figures.subject, figures.design.baseline
    ours, theirs = figures.mean(subject).mean, figures.mean(baseline).mean
    if not figures.priorities:
        return [_NONE_SCORED]
    if ours is None or theirs is None:
        return [f"With {_named(subject if ours is None else baseline)}, no call is reached."]
    sentences, quickest = [_against_baseline(figures, subject)], figures.quickest
    if quickest == baseline:
        sentences.insert(0, f"The quickest in these runs is the baseline, {_named(baseline)}.")
    elif quickest and quickest != subject:
        sentences = [
            f"The quickest in these runs is {_named(quickest)}. "
            + _against_baseline(figures, quickest),
            f"The details that follow are for the policy that was listed first. {sentences[0]}",
        ]
    sentences += _by_part(
        figures, lambda part: _change_text(figures.change(subject, priority=part))
    )
    sentences.append(
        _on_target_and(figures, "km_per_unit_day", ",.0f", "A unit drives {} km a day")
    )
    if (rival := figures.rival) and figures.mean(rival).mean is not None:
        sentences.append(
            f"The quickest other policy that a real fleet could follow is {_named(rival)}, at "
            f"{_in_words(figures.mean(rival).mean)}. Against it, the response with "
            f"{_named(subject)} is {_change_text(figures.change(subject, against=rival))}."
        )
    sentences += [
        f"No real fleet could follow {name}, whose idle units move in no time. As a yardstick, its "
        f"response against {_named(baseline)} is {_change_text(figures.change(name))}."
        for name, candidate in figures.design.candidates.items()
        if not candidate.drivable
    ]
    return sentences


def _against_baseline(figures: Statistics, policy: str) -> str:
    baseline = figures.design.baseline
    ours, theirs = (_in_words(figures.mean(it).mean) for it in (policy, baseline))
    return (
        f"With {_named(policy)}, the mean response is {ours}, against {theirs} with "
        f"{_named(baseline)}: {_change_text(figures.change(policy))}."
    )


def _by_part(figures: Statistics, describe: Callable[[Part], str]) -> list[str]:
    urgent = figures.priorities[: len(figures.priorities) > 1]
    needs = [
        f"For the need {printable(need)}, the response is {describe(need)}."
        for need in figures.needs
    ]
    return [
        *(
            f"For the most urgent calls, of priority {it}, the response is {describe(it)}."
            for it in urgent
        ),
        *([" ".join(needs)] if needs else []),
    ]


def what_if(variants: Sequence[Statistics]) -> list[str]:
    """A sentence for each variant, and then the detail if there is only one."""
    figures = variants[0]
    subject, others = figures.subject, list(figures.design.candidates)
    others.remove(subject)
    sentences = []
    for each in variants:
        moves = " ".join(fleet_sentences(each))
        sentences += [_effect(each, subject), *([moves] if moves else [])]
    if len(variants) > 1 or _is_unchanged(figures):
        return sentences
    sentences += _by_part(figures, lambda part: _difference_under(figures, subject, part))
    sentences.append(
        _on_target_and(figures, "utilisation", ".1%", "Units are busy {} of their time")
    )
    return sentences + [
        f"Under {_named(name)}, the mean response is {_difference_under(figures, name)}."
        for name in others
    ]


def _is_unchanged(figures: Statistics) -> bool:
    return all(
        figures.difference(name, metric).mean in (0, None)
        for name in figures.design.candidates
        for metric in figures.metrics()
    )


def _effect(figures: Statistics, policy: str) -> str:
    name = printable(figures.design.name)
    ours, theirs = figures.mean(policy).mean, (figures.base or figures).mean(policy).mean
    if not figures.priorities:
        return f"{name}: {_NONE_SCORED}"
    if _is_unchanged(figures):
        return f"{name}: nothing changes under {_named(policy)}."
    if ours is None or theirs is None:
        return f"{name}: no call is reached {'with' if ours is None else 'without'} the change."
    return (
        f"{name}: under {_named(policy)}, the mean response goes from {_in_words(theirs)} to "
        f"{_in_words(ours)}, {_difference_under(figures, policy)}."
    )


def equity(figures: Statistics) -> list[str]:
    """Which districts gain and lose most, and the gap between the best and the worst served."""
    districts = figures.by_district.get(figures.subject, [])
    before = (
        figures.base.by_district.get(figures.subject, [])
        if figures.base
        else figures.by_district.get(figures.design.baseline, [])
    )
    sentences = [*_largest_change(districts, -1, "gain"), *_largest_change(districts, 1, "lose")]
    if (gap := gap_between(districts)) and (earlier := gap_between(before)):
        sentences.append(
            f"The gap between the best served district ({_district(gap.best)}) and the worst "
            f"({_district(gap.worst)}) is {_in_words(gap.gap_s)}, against "
            f"{_in_words(earlier.gap_s)}."
        )
    return sentences


def _largest_change(districts: Sequence[DistrictFigures], sign: int, verb: str) -> list[str]:
    """The district with the largest change of that sign, and the largest that is significant."""
    moved = [it for it in districts if sign * (it.difference_s.mean or 0) > 0]
    moved.sort(key=lambda it: -abs(it.difference_s.mean or 0))
    clear = [it for it in moved if it.difference_s.sign and it.calls >= FEWEST_CALLS_RANKED]

    def describe(district: DistrictFigures) -> str:
        is_few = district.calls < FEWEST_CALLS_RANKED
        few = f", on only {counted(district.calls, 'call')}" if is_few else ""
        change = _difference_text(district.difference_s, district.mean_response_s)
        return f"{_district(district.name)} {verb}s most{few}: its mean response is {change}."

    sentences = [
        *map(describe, moved[:1]),
        *(
            f"Of those that clearly {verb}, {describe(it)}"
            for it in clear[:1]
            if it is not moved[0]
        ),
    ]
    return [" ".join(sentences)] if sentences else []


def under_faults(sweep: Sequence[Statistics]) -> list[str]:
    """`sweep` is the main case at each loss and delay, from the best network to the worst."""
    best, worst = sweep[0], sweep[-1]
    design = best.design
    if not design.has_faults:
        return []
    faults = asdict(design.faults_at(best.case))
    flags = [f"{name.replace('_', '-')} {value:g}" for name, value in faults.items() if value]
    sentences = [
        f"In the figures above, the swarm meets {'these faults: ' if flags else 'no faults'}"
        f"{', '.join(flags)}."
    ]
    if worst is not best and isinstance(worst.case, NetworkPoint):
        at = (
            f"Without the change, at {worst.case.network}"
            if best.base
            else f"At {worst.case.network}"
        )
        for name in design.swarms:
            change = intervals.change(worst.sample(name), best.sample(name))
            sentences.append(
                f"{at}, the mean response with {_named(name)} goes from "
                f"{_in_words(best.mean(name).mean)} to {_in_words(worst.mean(name).mean)}: "
                f"{_change_text(change)}."
            )
            if not best.base and name != design.baseline:
                gap = _change_text(worst.change(name))
                sentences[-1] += f" Against {_named(design.baseline)}, it is then {gap}."
    return sentences


def without_network(design: Design) -> list[str]:
    central = [name for name in design.candidates if name not in design.swarms]
    if not (central and design.has_faults):
        return []
    return [
        f"A central policy has no network in this simulation, so no fault touches the figures of "
        f"{listed(central)}. A real dispatcher's orders would also be lost or late."
    ]


def precision_reached(precision: Precision, questions: Sequence[Statistics]) -> list[str]:
    replications = questions[0].design.replications
    if precision.excess(questions) <= 1:
        few = "Two replications give very wide intervals. Run five or more before you decide."
        return [few] if replications == 2 else []
    return [
        f"After {replications} replications, an interval is still wider than "
        "the margin asked for. Raise --max-replications or --calls."
    ]


def cautions(cases: Iterable[Statistics]) -> list[str]:
    """Reasons not to take the figures at face value."""
    sentences = []
    for figures in cases:
        where = f"At load {figures.case.load:g} with {figures.case.units} units"
        if isinstance(figures.case, NetworkPoint):
            where += f", {figures.case.network}"
        if figures.base:
            where = f"In {printable(figures.design.name)}, a{where[1:]}"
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


def with_interval(change: Estimate, style: str = "+.1%") -> str:
    """An estimate and its interval, as a table's cell."""
    text = number(change.mean, style)
    if change.low is None:
        return text
    return f"{text} ({number(change.low, style)} to {number(change.high, style)})"


def seconds_with_interval(difference_s: Estimate) -> str:
    return with_interval(difference_s, "+,.1f")


def _district(name: str) -> str:
    return f"District {name}" if name.isdecimal() else printable(name)


def _named(policy: str) -> str:
    return {SWARM: "the swarm", CURRENT: "current practice"}.get(policy, policy)


def _in_words(duration_s: float | None) -> str:
    spoken = clock(duration_s).replace(":", " min ").removeprefix("0 min ") + " s"
    return spoken.replace(" ", "\N{NO-BREAK SPACE}")


def _on_target_and(figures: Statistics, metric: str, style: str, sentence: str) -> str:
    """The share of calls within target, and one more metric, each against its reference."""
    on_target = "{} of calls are reached within target"
    first = _against_reference(figures, "within_target_share", ".1%", on_target)
    return f"{first} {_against_reference(figures, metric, style, sentence)}"


def _against_reference(figures: Statistics, metric: str, style: str, sentence: str) -> str:
    other, name = figures.reference(figures.subject)
    ours = number(figures.mean(figures.subject, metric).mean, style)
    theirs = number(other.mean(name, metric).mean, style)
    return f"{sentence.format(ours)}, against {theirs}."


def _change_text(change: Estimate) -> str:
    return _longer_or_shorter(change, "{:.1%}")


def _difference_under(figures: Statistics, policy: str, part: Part = None) -> str:
    response_s = figures.mean(policy, priority=part).mean
    return _difference_text(figures.difference(policy, priority=part), response_s)


def _difference_text(difference_s: Estimate, response_s: float | None) -> str:
    """`response_s` is the one after the change."""
    style, (mean_s, low_s, _) = "{:,.1f}\N{NO-BREAK SPACE}s", difference_s
    if mean_s and low_s and response_s and mean_s - low_s > response_s:  # it would go below zero
        gap = f"{style.format(abs(mean_s))} {'shorter' if mean_s < 0 else 'longer'}"
        return f"{gap}, which is very uncertain: its margin of error exceeds the response itself"
    return _longer_or_shorter(difference_s, style)


def _longer_or_shorter(estimate: Estimate, style: str) -> str:
    mean, low, high = estimate
    size = style.format
    if mean is None:
        return "not comparable"
    if mean == low == high == 0:
        return "the same"
    gap = f"{size(abs(mean))} {'shorter' if mean < 0 else 'longer'}"
    if low is None or high is None:
        return f"{gap}, in one replication, which may be chance"
    if not estimate.sign:
        interval = f"{size(abs(low))} shorter to {size(high)} longer"
        return f"{gap}, which may be chance (95% interval: {interval})"
    least, most = sorted([abs(low), abs(high)])
    return f"{gap} (95% interval: {size(least)} to {size(most)})"
