"""The types of unit that a log's rows stand for, and what each call needed."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from ...core.calls import MAX_NEEDS
from ...core.rules import ANY_AMBULANCE, Rules
from ...core.wording import listed, quoted
from ...scenario.city import City
from ...scenario.inputs.response_log import Mask, ResponseLog, Texts
from ...scenario.inputs.stage_columns import Milestone
from ...scenario.settings.schema import MAX_UNIT_TYPES
from ...scenario.tables.headers import Hint
from ...scenario.tables.lists import SEPARATORS, format_needs, parse_needs
from .spans import has_come, is_carried, is_scored

_FIRST_RESPONDER, _BACKGROUND, _OTHER = "first responder", "background", "other"
_AMBULANCE = Hint("ambul medic private", words="als bls rtw ktw dca vsav ems aid")
_CARRYING_SHARE = 0.5  # of how often the main type does: others may ride along, or now and then
_CHANCE = 1e-4
_SENT_WITH_S = 120.0  # a unit that is sent later was asked for, and is not a need of the call


def with_types(
    log: ResponseLog, city: City, declared: list[dict[str, Any]], keeps_fleet: bool
) -> tuple[ResponseLog, list[dict[str, Any]], list[str]]:
    """The log with the model's type on each row, the entries of [[unit_types]], and notes.

    The scenario's types are kept. Any others that transport are one type, since they share the
    same calls. The first entry is the main type of ambulance.
    """
    rules = city.region.rules
    of_fleet = {unit.id: rules.unit_type(unit.type).name for unit in city.fleet}
    written = _written_types(log, of_fleet if declared else {})
    own, carriers = {it["name"].casefold(): it for it in declared}, _carriers(log, written)
    is_open = np.isin(written, [code for code in carriers if code.casefold() not in own])
    written[is_open & _never(log, is_carried(log), has_come(log))] = _FIRST_RESPONDER
    written[is_open & _never(log, is_scored(log), log.unit != "")] = _BACKGROUND
    counts = Counter(written.tolist())
    ambulances = [entry for entry in declared if entry.get("transports", True)]
    rows = Counter(code.casefold() for code in written.tolist())
    main = max(
        ambulances, key=lambda it: rows[it["name"].casefold()], default={"name": ANY_AMBULANCE}
    )
    entries, names = {main["name"]: main}, {}
    for code, _ in counts.most_common():
        name = _plain(code) if len(entries) < MAX_UNIT_TYPES - 1 - len(declared) else _OTHER
        if code.casefold() in own:
            entry = own[code.casefold()]
        elif code in carriers or not code or name == ANY_AMBULANCE or keeps_fleet:
            entry = main
        else:
            entry = own.get(name) or {"name": name, "transports": False, "repositions": False}
        names[code] = entries.setdefault(entry["name"], entry)["name"]
    entries |= {entry["name"]: entry for entry in declared if entry["name"] not in entries}
    merged = [quoted(code) for code, name in names.items() if code and name == main["name"]]
    notes = [f"Units of the types {listed(merged)} count as one type."] if len(merged) > 1 else []
    types = np.array([names[code] for code in written.tolist()], dtype=object)
    return replace(log, type=types), [dict(entry) for entry in entries.values()], notes


def _plain(code: str) -> str:
    name = re.sub(rf"[{SEPARATORS}*\u00d7\s]+", " ", code).strip().casefold()
    return name if parse_needs(name) == (name,) else _OTHER


def _written_types(log: ResponseLog, of_fleet: dict[str, str]) -> Texts:
    """Each row's type. A unit has only one: the fleet file's, or its usual one in the log."""
    codes: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for unit, code in zip(log.unit.tolist(), log.type.tolist(), strict=True):
        codes[unit][code] += bool(code)
    usual = {unit: of_fleet.get(unit) or max(it, key=it.__getitem__) for unit, it in codes.items()}
    rows = zip(log.unit.tolist(), log.type.tolist(), strict=True)
    return np.array([usual[unit] if unit else code for unit, code in rows], dtype=object)


def _never(log: ResponseLog, rows: Mask, among: Mask) -> Mask:
    """For each row, whether its unit has many of the rows `among`, yet none of these `rows`."""
    jobs, own = Counter(log.unit[among]), Counter(log.unit[rows & among])
    is_rare = (1 - own.total() / max(jobs.total(), 1)) ** np.array([*jobs.values()]) < _CHANCE
    units = [unit for unit, rare in zip(jobs, is_rare, strict=True) if rare and not own[unit]]
    return np.isin(log.unit, [unit for unit in units if unit])


def _carriers(log: ResponseLog, written: Texts) -> set[str]:
    jobs, carried = Counter(written[has_come(log)]), Counter(written[is_carried(log)])
    most = max(carried, key=carried.__getitem__, default="")
    least = _CARRYING_SHARE * carried[most] / max(jobs[most], 1)
    found = {code for code in carried if carried[code] >= least * jobs[code]}
    return found or set(filter(_AMBULANCE, jobs)) or {code for code, _ in jobs.most_common(1)}


def needs_of_calls(log: ResponseLog, entries: list[dict[str, Any]], rules: Rules) -> Texts:
    """Each call's needs, as a call file has them: the units that were sent together.

    A unit that was stood down for another of its type is no further need. One that also serves
    what the scenario's `rules` send to that priority is taken to have been borrowed for that.
    """
    transports = {entry["name"]: entry.get("transports", True) for entry in entries}
    transports[ANY_AMBULANCE] = True
    carriers = [kind for kind in set(log.type.tolist()) if transports[kind]]
    names = {kind: ANY_AMBULANCE if carriers == [kind] else kind for kind in transports}
    sent_s = np.nan_to_num(log.times_s[:, Milestone.DISPATCHED], nan=np.inf)
    first_s = np.full(len(log.calls), np.inf)
    np.minimum.at(first_s, log.call, sent_s)
    is_prompt = (sent_s <= first_s[log.call] + _SENT_WITH_S) | np.isinf(sent_s)
    sent: list[Counter[str]] = [Counter() for _ in range(len(log.calls))]
    wanted = log.type.copy()
    for entry, (priority, usual) in product(entries, enumerate(rules.dispatch.needs, 1)):
        borrowed = [need for need in usual if need in rules.unit_type(entry["name"]).also_serves]
        if borrowed and entry["name"] not in usual and entry.get("also_serves"):
            wanted[(log.type == entry["name"]) & (log.priority == priority)] = borrowed[0]
    rows = log.call.tolist(), wanted.tolist(), is_prompt.tolist(), has_come(log).tolist()
    for call, kind, prompt, came in zip(*rows, strict=True):
        if prompt or transports[kind]:
            sent[call][kind] += prompt and came and bool(log.unit.any())

    def needs(units: Counter[str]) -> str:
        ambulances = [kind for kind in units if transports[kind]]
        if len(ambulances) > 1:  # one may have taken the other's place
            spare = [kind for kind in ambulances if not units[kind]]
            for kind in spare[len(spare) == len(ambulances) :]:
                del units[kind]
        in_order = sorted(units, key=lambda kind: (not transports[kind], kind))
        each = [names[kind] for kind in in_order for _ in range(max(units[kind], 1))]
        return format_needs(each[:MAX_NEEDS])

    return np.array(list(map(needs, sent)), dtype=object)
