"""The names in a scenario's calls, checked, and the calls of its call file."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Collection, Mapping
from itertools import repeat
from pathlib import Path

import numpy as np

from ...core.calls import Call
from ...core.region import HospitalTerms
from ...core.rules import ANY_AMBULANCE, Rules, Triple
from ...core.timetable import Timetable
from ...core.wording import quoted
from ..inputs.call_log import CallLog
from ..inputs.log_columns import NAME_ROLES, TIME_ROLES
from ..settings.rules import at_key, find_needs
from ..settings.schema import Settings
from ..tables.lists import find_name, format_needs, parse_needs
from .outcomes import Needs, OutcomeModel


class CallNames:
    """Spells the needs, specialities and hospitals of calls as the scenario does, or refuses."""

    def __init__(
        self, rules: Rules, hospitals: Collection[str], terms: Mapping[str, HospitalTerms]
    ) -> None:
        self._rules = rules
        specialities = dict.fromkeys(name for own in terms.values() for name in own.specialities)
        advice = "Give a hospital some, in the column or the key specialities."
        self._finders: dict[str, Callable[[str], str]] = {
            "needs": lambda cell: format_needs(find_needs(rules, parse_needs(cell))),
            "backup": lambda name: find_needs(rules, [name])[0],
            "hospital": lambda name: find_name(name, hospitals, "hospital"),
            "speciality": lambda name: find_name(name, specialities, "speciality", if_none=advice),
        }

    def outcome_model(self, settings: Settings) -> OutcomeModel:
        spelled = {}
        for role in NAME_ROLES:
            with at_key(f"service.{role}_shares"):
                shares = getattr(settings.service, f"{role}_shares")
                spelled[f"{role}_shares"] = {self._finders[role](it): shares[it] for it in shares}
        mix: dict[Needs, Triple] = {}
        for number, entry in enumerate(settings.calls.mix, 1):
            with at_key(f"calls.mix[{number}]"):
                needs = find_needs(self._rules, entry.needs)
            first, second, third = np.add(mix.get(needs, 0), entry.share).tolist()
            mix[needs] = first, second, third
        service = settings.service.model_copy(update=spelled)
        return OutcomeModel(service, self._rules, mix, settings.calibration is not None)

    def checked(self, log: CallLog, path: Path | None, roles: Collection[str] = ()) -> CallLog:
        """The log with its names respelled. If `roles` are given, only those are checked."""
        for role in roles or self._finders:
            if (column := getattr(log, role)) is None:
                continue
            spelled = {"": ""}
            for call_id, cell in zip(log.ids.tolist(), column.tolist(), strict=True):
                if cell not in spelled:
                    with at_key(f"{path}, call {quoted(call_id)}"):
                        spelled[cell] = self._finders[role](cell)
            cells = np.array([spelled[cell] for cell in column.tolist()], dtype=object)
            log = dataclasses.replace(log, **{role: cells})
        return log


def needs_in_use(care: OutcomeModel, *logs: CallLog | None) -> list[str]:
    """Every need that a generated or logged call may have, or a live one by default."""
    usual = [needs or (ANY_AMBULANCE,) for needs in care.rules.dispatch.needs]
    lists = [*usual, *care.mix, care.service.backup_shares]
    for column in (it for log in logs if log for it in (log.needs, log.backup)):
        lists += map(parse_needs, () if column is None else dict.fromkeys(column.tolist()))
    return list(dict.fromkeys(need for needs in lists for need in needs))


def logged_calls(log: CallLog, care: OutcomeModel, timetable: Timetable, seed: int) -> list[Call]:
    """What the file leaves open about a call is drawn as for a generated call."""
    ids, levels = log.ids.tolist(), log.priorities - 1
    columns = {role: getattr(log, role) for role in (*TIME_ROLES, *NAME_ROLES)}
    known = {role: column for role, column in columns.items() if column is not None}
    if log.needs is None:
        needs = care.draw_needs(ids, levels, seed)
    else:
        parsed = {cell: parse_needs(cell) for cell in set(log.needs.tolist())}
        needs = [parsed[cell] for cell in log.needs.tolist()]
    outcomes = care.draw(ids, levels, seed, known)
    return list(
        map(
            Call,
            ids,
            (log.unix_s - timetable.origin_unix_s).round(3).tolist(),
            log.lat.tolist(),
            log.lon.tolist(),
            log.vertices.tolist(),
            log.priorities.tolist(),
            outcomes,
            repeat(0),
            needs,
            repeat(None),
            repeat(None),
            (log.is_scored & list(map(care.is_scored, outcomes))).tolist(),
        )
    )
