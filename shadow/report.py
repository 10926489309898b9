"""A shadow's folder: `report.html`, `advice.csv`, `log.csv` and `shadow.json`."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..core.wording import counted, listed, quoted
from ..scenario.basis import rests_on
from ..scenario.city import City
from ..study.reporting.charts import MUTED, panels
from ..study.reporting.folder import ReportFolder
from ..study.reporting.html import clock, number
from ..study.reporting.page import Block, Bullets, Cards, Chart, Heading, Report, Styled, Table
from .facts import Facts
from .findings import FEWEST_DRIVES, MeanWithMargin, ShadowFindings
from .intake import KINDS, LONG_GAP_S
from .jobs import local_time, write_log

ADVICE_FILE, LOG_FILE = "advice.csv", "log.csv"

_LISTED = 50
_MOST_DOTS = 3000
_POOR_MODEL = 0.15  # the relative error of the mean drive
_KNOCK_ON = (
    "The knock-on effects of advice are not seen. Each call is judged in the situation that the "
    "service's own choices made. A unit that had gone to one call would have been missing for the "
    "next, so these savings cannot be added up into a forecast. `ambuswarm compare` simulates that."
)


class ShadowFolder:
    def __init__(self, path: Path, city: City, inputs: Iterable[Path] = ()) -> None:
        self.path = path
        self._city = city
        self._folder = ReportFolder(path, "shadow", [ADVICE_FILE, LOG_FILE], list(inputs))

    def write(self, facts: Facts) -> tuple[list[str], dict[str, Any]]:
        """Returns the report's answer, and its figures."""
        found = ShadowFindings.of(facts)
        blocks = [
            *_choices(found, facts),
            *_posts(found),
            *_model(found),
            *_feed(found),
            Styled(rests_on(self._city), "note"),
        ]
        times = [_minute(facts, it.advice.received_s) for it in found.calls[:1] + found.calls[-1:]]
        subtitle = ", ".join(
            [counted(len(found.calls), "call"), *filter(None, [" to ".join(times)])]
        )
        report = Report(f"Shadow of {facts.region.config.name}", subtitle, _answer(found), blocks)
        files = {ADVICE_FILE: _advice_table(found, facts)}
        summary = self._folder.write(report, found.as_json(), files, others=[LOG_FILE])
        write_log(self.path / LOG_FILE, facts)
        return list(report.answer), summary


def _advice_table(found: ShadowFindings, facts: Facts) -> Table:
    header = "call advised_unit sent_unit advised_eta_s sent_eta_s received advised_at priority"
    header += " real_s saving_s clearly_sooner unseen_s"
    rows = []
    for call in found.calls:
        it, saving_s = call.advice, found.saving_s(call)
        rows.append(
            (
                *(it.call, it.advised_unit, it.sent_unit, it.advised_eta_s, it.sent_eta_s),
                *(local_time(facts, it.received_s), local_time(facts, it.time_s), it.priority),
                call.real_s and round(call.real_s, 1),
                saving_s and round(saving_s, 1),
                int(found.is_clearly_sooner(call)),
                it.unseen_s,
            )
        )
    return Table(header.split(), rows)


def _minute(facts: Facts, time_s: float) -> str:
    return f"{facts.region.timetable.local_time(time_s):%Y-%m-%d %H:%M}"


def _sooner(saving_s: MeanWithMargin) -> str:
    word = "sooner" if round(saving_s.mean) >= 0 else "later"
    margin = f" (± {saving_s.margin:,.0f} s)" if saving_s.margin < np.inf else ""
    return f"{abs(saving_s.mean):,.0f} s {word}{margin}"


def _answer(found: ShadowFindings) -> list[str]:
    compared, saving_s = len(found.compared), found.mean_saving_s
    if saving_s is None:
        answer = ["No call has both a unit that the swarm advised and one that the service sent."]
    else:
        answer = [
            f"The swarm agreed with the service on {found.agreed:,} of "
            f"{counted(compared, 'call')} ({found.agreed / compared:.0%}).",
            f"Over all of those calls, its unit would have come {_sooner(saving_s)} on average. "
            f"It would have been clearly sooner on {counted(len(found.clearly_sooner), 'call')}.",
        ]
    if found.posts_saving_s:
        answer.append(
            "From the advised posts, the nearest free unit would have come "
            f"{_sooner(found.posts_saving_s)} than from where the units really were."
        )
    warnings = [_KNOCK_ON.partition(".")[0] + "."]
    if saving_s and not found.borne_out:
        warnings.append(
            f"With fewer than {FEWEST_DRIVES} real drives, the bias of picking the least estimate "
            "cannot be measured, so the saving is likely too high."
        )
    if not found.has_one_scenario:
        warnings.append("The scenario changed on the way, so the advice rests on several models.")
    left_out = ("unknown_unit", "unknown_status", "off_map", "wrong_time", "unreadable")
    if count := sum(found.counts.get(kind, 0) for kind in left_out):
        warnings.append(f"{counted(count, 'event')} could not be used in full.")
    if unplaced := sum(call.advice.unseen_s is None for call in found.compared):
        warnings.append(
            f"On {counted(unplaced, 'call')} a unit had sent no position, and was assumed to "
            "drive to its station whenever it came free."
        )
    return [*answer, Styled(" ".join(warnings), "warning")]


def _choices(found: ShadowFindings, facts: Facts) -> list[Block]:
    blocks: list[Block] = [Heading("Which unit to send")]
    if found.mean_saving_s:
        cards = [
            (f"{found.agreed / len(found.compared):.0%}", "of calls agreed"),
            (f"{number(found.gaps_s.mean())} s", "a call saved, by the model alone"),
        ]
        if found.borne_out:
            cards.append((f"{number(found.mean_saving_s.mean)} s", "after allowing for bias"))
        blocks.append(Cards([*cards, (f"{len(found.clearly_sooner):,}", "calls clearly sooner")]))
    blocks.append(
        "One travel model judges both the advised unit and the one that was sent, from where each "
        "was when the service chose. Each ± is a 95% interval. The swarm sometimes advises a later "
        "unit on purpose, to keep a district covered or to serve a more urgent call."
    )
    if (share := found.borne_out) and found.agreed < len(found.compared):
        blocks.append(
            "Picking the least of noisy estimates flatters the pick. The real drives show by how "
            f"much: of each second that the model claims, they bear out {share.mean:.2f} "
            f"(± {share.margin:.2f}). The savings here are scaled by that."
        )
    others = [call.advice for call in found.calls if call.gap_s is None]
    if others:
        unsent = sum(it.sent_unit is None for it in others)
        blocks.append(
            f"{counted(len(others), 'call')} could not be compared: {unsent:,} to which the feed "
            f"sent no unit, and {len(others) - unsent:,} for which the swarm had none to give or "
            "the unit sent was unknown or off the map."
        )
    blocks += [_KNOCK_ON, Heading("Calls where another unit would have been clearly sooner")]
    blocks.append(
        f"Clearly means by {clock(found.clearly_s)} or more, even if a unit drove the wrong way "
        "since its last position. "
        + ("There were none." if not found.clearly_sooner else "An ETA is the model's time.")
        + f" These are the first {_LISTED}, and `{ADVICE_FILE}` has all."
        * (len(found.clearly_sooner) > _LISTED)
    )
    rows = [
        (
            *(it.call, _minute(facts, it.received_s), it.priority),
            *(it.sent_unit, clock(it.sent_eta_s), clock(call.real_s)),
            *(it.advised_unit, clock(it.advised_eta_s), clock(found.saving_s(call))),
        )
        for call in found.clearly_sooner[:_LISTED]
        for it in [call.advice]
    ]
    header = ["Call", "Received", "Priority", "Sent", "Sent ETA", "Real time", "Advised"]
    return blocks + [Table([*header, "Advised ETA", "Saving"], rows)] * bool(rows)


def _posts(found: ShadowFindings) -> list[Block]:
    if not len(found.cover_s):
        return [Heading("Where to wait"), "No call came in good time while a unit was free."]
    names = "Where the units were", "Had they driven to the advised posts"
    rows = [
        (name, *map(clock, (times_s.mean(), *np.percentile(times_s, [50, 90]))))
        for name, times_s in zip(names, found.cover_s.T, strict=True)
    ]
    return [
        Heading("Where to wait"),
        f"For each of {counted(len(found.cover_s), 'call')}, this is the model's time for the "
        "nearest free ambulance. The posts were advised before the call came. In the second row "
        "the same units are free, and each has driven towards its posts since it last came free.",
        Table(["Time to the call", "Mean", "Median", "90th percentile"], rows),
    ]


def _model(found: ShadowFindings) -> list[Block]:
    heading = Heading("How well the travel model predicts")
    if not len(found.drives_s):
        return [heading, "The feed has no drive with both an order and an arrival."]
    model_s, real_s, _ = found.drives_s.T
    figure, (axes,) = panels(("Predicted (minutes)", "Real (minutes)"))
    shown = slice(None, None, len(model_s) // _MOST_DOTS + 1)
    axes.scatter(model_s[shown] / 60, real_s[shown] / 60, s=10, alpha=0.5, label="A drive")
    top = 1.1 * float(np.percentile(found.drives_s[:, :2], 99.5)) / 60 + 0.1
    axes.plot([0, top], [0, top], color=MUTED, linewidth=1, label="As predicted")
    axes.set(xlim=(0, top), ylim=(0, top))
    blocks: list[Block] = [
        heading,
        f"From the order to the arrival, {counted(len(model_s), 'real drive')} took "
        f"{clock(real_s.mean())} on average, and the model predicted {clock(model_s.mean())}. "
        f"Half of its predictions were within {clock(found.typical_error_s)}.",
        Chart(figure, "The time of each unit that was sent, against the model's prediction."),
    ]
    if abs(model_s.mean() - real_s.mean()) > _POOR_MODEL * real_s.mean():
        advice = (
            "The model is far from the real drives. Fit it with `ambuswarm calibrate` on this "
            f"folder's `{LOG_FILE}`, and run the shadow again with the fitted scenario."
        )
        blocks.insert(2, Styled(advice, "warning"))
    return blocks


def _feed(found: ShadowFindings) -> list[Block]:
    kinds = KINDS | {"unknown_call": "Calls that statuses named, but that never came"}
    examples = found.examples | {"unknown_call": quoted(found.examples["unknown_call"])}
    rows = [
        (words, f"{found.counts[kind]:,}", examples.get(kind, ""))
        for kind, words in kinds.items()
        if found.counts.get(kind)
    ]
    stale = sum((call.advice.unseen_s or 0) > LONG_GAP_S for call in found.compared)
    notes = [
        f"On {counted(stale, 'compared call')}, the advised unit or the one sent may have driven "
        f"for over {LONG_GAP_S / 60:.0f} minutes since its last position."
    ]
    if found.unheard_units:
        notes.append(f"Never heard, and so never advised: {listed(found.unheard_units)}.")
    if found.uses_roster:
        notes.append("The feed never says `off_duty`, so the scenario's shifts were assumed.")
    return [Heading("The feed"), Table(["Events", "Count", "For example"], rows), Bullets(notes)]
