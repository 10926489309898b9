"""The question and the answer of `plan roster`, in sentences."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ....core.wording import counted, listed
from ..fleet_mix import hours_on_duty
from ..roster.search import PolicyRoster, RosterTrial
from ..roster.study import RosterStudy
from .findings import baseline_sentences, others_sentence, percent, target_text, units_text


def roster_question(study: RosterStudy) -> str:
    week, needs = study.week, [target.need for target in study.targets if target.need]
    lengths = listed(sorted({pattern.length_h for pattern in week.patterns}))
    target = study.targets[0] if len(needs) < 2 else replace(study.targets[0], need=None)
    for_needs = f", for each of the needs {listed(needs)}," if len(needs) > 1 else ""
    return (
        f"The fewest unit-hours that reach {target_text(target)}{for_needs} in each of "
        f"{counted(len(week.part_names), 'part')} of the week, in shifts of {lengths} hours."
        + others_sentence(study.city, study.others)
    )


def roster_answer(study: RosterStudy) -> list[str]:
    lead, own = study.lead, study.own
    sentences = [
        _verdict(study, lead),
        *_worth_of_shifts(study, lead),
        *(_verdict(study, each, lead) for each in study.rosters if each is not lead),
        f"The scenario's own fleet has {own.unit_hours:,.0f} unit-hours{hours_by_type_text(own)}, "
        f"and under {own.policy} reaches {percent(own.overall_shares.min())}, and "
        f"{percent(own.worst_share)} in its worst part.",
        *baseline_sentences(study.city, own.policy, own.counts.crews["mean_response_s"]),
    ]
    if lead.best:
        sentences.append(f"fleet.csv is the roster for {lead.policy}, with its units named afresh.")
    return sentences


def _verdict(study: RosterStudy, found: PolicyRoster, lead: PolicyRoster | None = None) -> str:
    if (best := found.best) is None and found.rounds:
        last = found.rounds[-1]
        return (
            f"Under {found.policy}, none of {counted(len(found.rounds), 'roster')} met the target "
            f"in every part; the last had {percent(last.worst_share)} in its worst. "
            "Try more --weeks, or an easier target."
        )
    if best is None:
        last = found.steady_trials[-1]
        units = units_text(study.city, last.fleet[: study.vehicles(last)])
        text = (
            f"Under {found.policy}, no roster was found: even {units} round the clock reach only "
            f"{percent(last.worst_share)} in the worst part. Raise --max-units, or ease the target."
        )
        if any(last.hours_by_type):
            text += " These fleets have the scenario's mix of types, and another may do better."
        return text
    text = (
        f"Under {found.policy}, the roster takes {best.unit_hours:,.0f} unit-hours a week"
        f"{hours_by_type_text(best)}, in {counted(study.vehicles(best), 'vehicle')}"
    )
    if lead and lead.best:
        saved = lead.best.unit_hours - best.unit_hours
        share, way = abs(saved) / lead.best.unit_hours, "fewer" if saved > 0 else "more"
        gap = f"{abs(saved):,.0f} ({share:.1%}) {way} than" if saved else "as many as"
        text += f": {gap} under {lead.policy}"
    text += (
        f". On {counted(best.weeks, 'week')} of fresh calls it reached "
        f"{percent(best.overall_shares.min())}, and {percent(best.worst_share)} in its worst part."
    )
    if (best.shares - best.margins < study.targets[0].share).any():
        text += " On other calls, chance could put a part below the target."
    if best.weeks < study.weeks:
        text += " So few calls give only a rough answer; raise --swarm-weeks."
    return text


def _worth_of_shifts(study: RosterStudy, found: PolicyRoster) -> list[str]:
    if not (steady := found.round_the_clock):
        return []
    size, varied = counted(study.vehicles(steady), "unit"), found.in_shifts
    if steady is found.best:
        text = (
            f"It is simply {size} on duty round the clock: varying the number saves nothing here."
        )
        if varied:
            text += (
                f" The best roster that the solver found takes {varied.unit_hours:,.0f} unit-hours "
                f"and {counted(study.vehicles(varied), 'vehicle')}."
            )
        return [text]
    text = (
        "The smallest fleet on duty round the clock that meets the target on the same calls has "
        f"{size} and {steady.unit_hours:,.0f} unit-hours{hours_by_type_text(steady)}."
    )
    if not study.week.back_to_back:
        text += " It works 24 hours at a time, since the allowed shifts do not fit back to back."
    if not varied or (saved := steady.unit_hours - varied.unit_hours) <= 0:
        return [text]
    if np.ptp(hours_on_duty(study.city.region, varied.fleet[: study.vehicles(varied)])):
        return [f"{text} So shifts save {saved:,.0f} unit-hours."]
    return [
        f"{text} But the roster too has the same number on duty at every hour. So its saving of "
        f"{saved:,.0f} unit-hours comes from its types, its stations or chance, not from shifts."
    ]


def hours_by_type_text(trial: RosterTrial) -> str:
    parts = listed(f"{hours:,.0f} {kind}" for kind, hours in trial.hours_by_type.items())
    return f" ({parts})" if any(trial.hours_by_type) else ""
