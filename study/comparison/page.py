"""A comparison's report."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Protocol

from ...core.wording import counted
from ...scenario.basis import model_basis
from ..policies.registry import CURRENT
from ..reporting.html import clock, map_credit, number
from ..reporting.page import Block, Bullets, Fold, Heading, Report, Styled, Table
from . import columns as col
from . import intervals, plots
from .change_map import change_map
from .columns import Column, figure_table, judged, policy_name
from .conclusions import seconds_with_interval, with_interval
from .design import NetworkPoint, Point
from .geography import FEWEST_CALLS_RANKED
from .model_range import ModelChange
from .statistics import Statistics


class ComparisonData(Protocol):
    """What the page takes from a `Comparison`."""

    def at(self) -> Statistics: ...
    @property
    def cases(self) -> Mapping[Point, Statistics]: ...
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
    def caveats(self) -> Sequence[str]: ...


def comparison_report(result: ComparisonData) -> Report:
    main = result.at()
    city = main.design.city
    first, *rest = result.answer
    warnings = [Styled(sentence, "warning") for sentence in result.cautions]
    blocks = [*(_what_if if main.base else _policies)(result), *_method(result)]
    answer = [first, *warnings, *rest, model_basis(city)]
    return Report(_title(main), _subtitle(main), answer, blocks, map_credit(city))


def _title(main: Statistics) -> str:
    design, name = main.design, main.design.city.region.config.name
    if main.base:
        return f"{design.name}: what if?"
    if main.quickest:
        count = sum(candidate.drivable for candidate in design.candidates.values())
        return f"{name}: {main.quickest} was the quickest of {count} policies"
    if len(design.candidates) > 2:
        return f"{name}: {len(design.candidates)} policies compared"
    return f"{name}: {main.subject} against {design.baseline}"


def _subtitle(main: Statistics) -> str:
    design, setting = main.design, [counted(main.case.units, "unit")]
    if not design.recorded:
        setting.append(f"{design.city.source.calls_per_day * main.case.load:,.0f} calls a day")
    if posts := design.city.region.config.posts:
        setting.append(f"waiting only at {len(posts)} set posts")
    text = (
        f"{', '.join(setting)}. Simulated: {design.replications} \N{MULTIPLICATION SIGN} "
        f"{design.calls:,} {'recorded' if design.recorded else 'generated'} calls"
    )
    if main.base:
        text += f" under {', '.join(design.candidates)}, and the same days in each variant."
    else:
        text += " for each policy."
    if unscored := main.mean(design.baseline, "unscored").mean:
        text += f" About {unscored / design.calls:.0%} of them occupy units, and are not scored."
    return text


def _heading(text: str, result: ComparisonData) -> Iterator[Block]:
    """A heading with the caveats, since a part that states a gain may be shown by itself."""
    yield Heading(text)
    if result.caveats:
        yield Styled(" ".join(result.caveats), "warning")


def _policies(result: ComparisonData) -> Iterator[Block]:
    """Policies against one another, in one scenario."""
    main = result.at()
    design, styles = main.design, plots.styles_for(main)
    yield from _heading("The policies side by side", result)
    yield figure_table([main], [col.MEAN, col.CHANGE, col.MEDIAN, col.P90, col.ON_TARGET, col.KM])
    yield _key(main, f"{design.baseline} on the same calls")
    yield from _models(result, f"with {main.subject}")
    if len(result.cases) > 1:
        yield Heading("Under other conditions")
        yield from plots.sweeps(main, list(result.cases.values()), styles)
        yield from _networks(result)
        columns = [col.MEAN, col.CHANGE, col.ON_TARGET, col.KM, col.BUSY]
        for case, figures in result.cases.items():
            ours, theirs = (clock(figures.mean(it).mean) for it in (main.subject, design.baseline))
            table = figure_table([figures], columns)
            yield Fold(f"{case.words.capitalize()}: {ours} against {theirs}", [table])
    yield Heading("How soon calls are reached")
    yield plots.response_curves(main, styles)
    yield Heading("What it costs in driving")
    yield plots.response_against_km(main, styles)
    yield from _heading("Where response gets better or worse", result)
    if main.quickest and main.quickest not in (main.subject, design.baseline):
        yield Heading(f"With {main.quickest}", 3)
        yield from _places(main.about(main.quickest), design.baseline, main.quickest)
        yield Heading(f"With {main.subject}", 3)
    yield from _places(main, design.baseline, main.subject)
    yield Heading("Patients")
    yield figure_table([main], [col.SURVIVORS, col.TO_HOSPITAL, col.BY_DEADLINE, col.LONGEST])
    yield Styled(
        "Expected survivors applies the scenario's survival curve "
        f"({design.city.region.rules.survival.curve}) to every call. It ranks policies, and is no "
        "forecast of lives saved.",
        "note",
    )
    yield from _parts([main], [col.MEAN, col.CHANGE, col.P90, col.ON_TARGET], [col.BY_DEADLINE])
    yield Heading("Crews")
    yield figure_table(
        [main], [col.BUSY, col.MOVES, col.CHANGED_ORDERS, col.PREPAREDNESS, col.MESSAGES]
    )
    yield Styled(
        "Moves and changed orders are per unit per day. Preparedness is how well idle units cover "
        "the worst-covered area; higher is better. Only the swarm's messages are counted.",
        "note",
    )
    yield from _shifts([main])


def _what_if(result: ComparisonData) -> Iterator[Block]:
    """Scenarios against the first."""
    main = result.at()
    scenarios = [main, *result.questions]
    response = [col.MEAN, col.SECONDS, col.P90, col.ON_TARGET, col.POINTS]
    yield from _heading("Who gains and who loses", result)
    for figures in result.questions:
        if len(result.questions) > 1:
            yield Heading(figures.design.name, 3)
        yield from _places(figures, "before", "after")
    yield from _heading("The scenarios side by side", result)
    yield figure_table(scenarios, response)
    yield _key(main, f"{main.design.name} under the same policy")
    yield from _parts(scenarios, response)
    for at, case in enumerate(result.cases if len(result.cases) > 1 else ()):
        table = figure_table(result.every_case[at :: len(result.cases)], response)
        yield Fold(case.words.capitalize(), [table])
    yield from _networks(result)
    yield from _models(result, f"under {main.subject}")
    yield Heading("How soon calls are reached")
    yield plots.scenario_curves(scenarios)
    yield Heading("Patients and crews")
    yield figure_table(scenarios, [col.UNITS, col.CALLS, col.TO_HOSPITAL, col.BUSY, col.KM])
    yield from _shifts(scenarios)


def _key(main: Statistics, reference: str) -> Styled:
    targets_s = main.design.city.region.rules.service.target_s
    targets = ", ".join(f"{clock(targets_s[it - 1])} for priority {it}" for it in main.priorities)
    return Styled(
        "Times are minutes and seconds from the call to the first arrival. Change is against "
        f"{reference}; one in black may be chance. Targets: {targets}.",
        "note",
    )


def _parts(
    cases: Sequence[Statistics], columns: Sequence[Column], more: Sequence[Column] = ()
) -> Iterator[Block]:
    """A table for each priority, which also has the `more` columns, and one for each need."""
    priorities = cases[0].priorities
    for at, priority in enumerate(priorities if len(priorities) > 1 else ()):
        table = figure_table(cases, [*columns, *more], priority)
        yield Fold(f"Priority {priority}", [table], is_open=not at)
    if needs := dict.fromkeys(need for figures in cases for need in figures.needs):
        yield Heading("By need")
        for need in needs:
            yield Fold(f"The need {need}", [figure_table(cases, columns, need)], is_open=True)
        yield Styled(
            "A need's response ends when a unit that meets it arrives. All other figures end with "
            "the first of a call's units.",
            "note",
        )


def _shifts(cases: Sequence[Statistics]) -> Iterator[Block]:
    if any(it.mean(it.subject, "relocations_per_shift").mean is not None for it in cases):
        yield figure_table(cases, col.SHIFTS)


def _networks(result: ComparisonData) -> Iterator[Block]:
    """What each loss and delay costs the agents, in the first scenario."""
    best = result.at()
    sweep = [it for it in result.cases.values() if it.case[:2] == best.case[:2]]
    for name in best.design.swarms if len(sweep) > 1 else ():
        rows = []
        for figures in sweep:
            assert isinstance(figures.case, NetworkPoint)
            cost = intervals.change(figures.sample(name), best.sample(name))
            cells = [
                it.cell(figures, name, None) for it in (col.MEAN, col.P90, col.KM, col.MESSAGES)
            ]
            change = "" if figures is best else judged(with_interval(cost), cost.sign)
            rows.append([figures.case.network.capitalize(), cells[0], change, *cells[1:]])
        header = ["Network", col.MEAN.heading, "Change from the first row (95% interval)"]
        yield Heading(f"What the network costs {name}", 3)
        yield Table([*header, col.P90.heading, col.KM.heading, col.MESSAGES.heading], rows)


def _models(result: ComparisonData, policy: str) -> Iterator[Block]:
    if not (changes := result.model_changes):
        return
    yield from _heading("Under each model that fits the log", result)
    yield (
        "A log does not say how much of a drive is fixed, and often not where idle units wait. "
        "These models match it about equally well, and leave more or less to gain. Each cell is "
        f"the change in mean response {policy}, with its 95% interval."
    )
    models = [list(own) for _, own in groupby(changes, lambda change: change.model)]
    header = [
        (f"Against {it.against}, " if it.against else f"{it.scenario}, ")
        + (f"priority {it.priority}" if it.priority else "all calls")
        for it in models[0]
    ]
    rows = [
        [
            Styled(own[0].model[0].upper() + own[0].model[1:], "" if at else "highlight"),
            *(judged(with_interval(it.change), it.change.sign) for it in own),
        ]
        for at, own in enumerate(models)
    ]
    yield Table(["Model", *header], rows)


def _places(figures: Statistics, before: str, after: str) -> Iterator[Block]:
    yield change_map(figures) or "No area had enough calls to tell. Run more calls or replications."
    if not figures.districts:
        return
    other, policy = figures.reference(figures.subject)
    pairs = zip(figures.by_district[figures.subject], other.by_district[policy], strict=True)
    rows = [
        [
            Styled(ours.name, "muted" if ours.calls < FEWEST_CALLS_RANKED else ""),
            number(ours.calls),
            clock(theirs.mean_response_s),
            clock(ours.mean_response_s),
            judged(seconds_with_interval(ours.difference_s), ours.difference_s.sign),
            number(theirs.within_target_share, ".1%"),
            number(ours.within_target_share, ".1%"),
        ]
        for ours, theirs in sorted(pairs, key=lambda pair: -(pair[0].difference_s.mean or 0))
        if ours.calls or theirs.calls
    ]
    means = f"Mean: {before}", f"Mean: {after}", "Change in seconds (95% interval)"
    yield Table(
        ["District", "Calls", *means, f"Within target: {before}", f"Within target: {after}"], rows
    )
    outside = figures.outside_districts
    yield Styled(
        "Districts that lose most come first, and those with no calls are left out. Calls are "
        "those of all replications"
        + (f"; another {outside:,} were in no district" if outside else "")
        + f". A district with fewer than {FEWEST_CALLS_RANKED} is in grey, and does not count for "
        "the gap. Chance widens the gap, the more so the fewer the calls.",
        "note",
    )


def _method(result: ComparisonData) -> Iterator[Block]:
    main = result.at()
    design = main.design
    if main.base:
        same = "Every scenario served the same calls, with the same luck on the road, on scene and "
        same += "at hospital."
        if not design.recorded:
            same += " Where a variant has more or less demand, calls were added or taken away."
    else:
        same = (
            "Every policy served the same calls, with the same times on scene and at hospital, in "
            "the same vehicles on the same streets. No policy saw a call before it came in."
        )
    source = (
        "The replications are successive stretches of the call file."
        if design.recorded
        else f"Calls were drawn from the scenario's demand, with seed {design.seed}. Real calls "
        "will follow it less closely."
    )
    points = [
        same,
        f"The first {design.warm_up_calls:,} calls of each replication are a warm-up, and are not "
        f"counted. {source}",
        "A figure is the mean of each replication's own, but for the longest response. "
        "An interval covers the chance in the calls, and not errors in the map, the speeds or the "
        "demand.",
    ]
    if any(case.units != len(design.city.fleet) for case in result.cases):
        points.append(
            f"A fleet of another size than the scenario's {len(design.city.fleet)} has home "
            "stations chosen for the demand, and is on duty all day. Its ambulances keep their mix "
            "of types, and units that do not transport stay as they are."
        )
    here = f" Here it is {design.city.current.policy}."
    rows = [
        [policy_name(main, name), design.candidates[name].description + here * (name == CURRENT)]
        for name in main.ranking
    ]
    yield Heading("How this was measured")
    yield Bullets(points)
    yield Table(["Policy", "Who goes to a call; where idle units wait"], rows)
