"""All that the earlier part of a log says of a service before any replay: stages and rosters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from zoneinfo import ZoneInfo

import numpy as np
from msgspec import structs

from ...core.errors import InputError
from ...core.graph import Floats
from ...core.region import Place, UnitSpec
from ...core.rules import StartState
from ...scenario.city import City
from ...scenario.inputs.call_log import CallLog
from ...scenario.inputs.fleet import check_unit_name
from ...scenario.inputs.response_log import Mask, ResponseLog
from ...scenario.inputs.stage_columns import Milestone
from ...scenario.settings.kinds import MAX_UNITS
from ...scenario.tables.shift_text import with_shifts
from . import roster as rosters
from .homes import Bases, StationTimes
from .spans import PRIORITIES, drive_span, is_scored, known, rounded
from .stage_fit import Keys, care_keys, handling, needs_keys, turnout, with_care
from .unit_types import needs_of_calls

_STAGE_NAMES = {
    "call_handling_s": "call handling",
    "turnout_s": "turnout",
    "on_scene_s": "time on scene",
    "transport_share": "the share transported",
    "handover_s": "handover",
    "cancel_share": "cancellations",
}
_SHORT_SHARE = 0.1  # an assumed stage must leave time to drive in all but this share of responses


@dataclass(frozen=True, eq=False)
class ServiceFit:
    """`types` are the entries of [[unit_types]], the main one first."""

    base: City
    earlier: ResponseLog
    types: list[Keys]
    keeps_fleet: bool

    @property
    def main(self) -> str:
        return str(self.types[0]["name"])

    @cached_property
    def times(self) -> StationTimes:
        return StationTimes(self.base)

    @cached_property
    def bases(self) -> dict[str, Bases]:
        log = self.earlier
        kinds = dict.fromkeys(log.type[log.unit != ""].tolist())
        return {kind: self.times.bases(log.take_rows(log.type == kind)) for kind in kinds}

    def transports(self, log: ResponseLog) -> Mask:
        return np.isin(log.type, [it["name"] for it in self.types if it.get("transports", True)])

    def calls(self, log: ResponseLog) -> CallLog:
        needs = needs_of_calls(log, self.types, self.base.region.rules)
        return with_care(log, needs, self.transports(log), self.earlier)

    @cached_property
    def history(self) -> CallLog:
        """Where, when and what was needed, which is all that a forecast of demand takes."""
        calls, is_own = self.calls(self.earlier), self.earlier.calls.is_scored
        bare = replace(calls, handover_s=None, cancelled_after_s=None, hospital=None, unscored=None)
        if is_own.all() or calls.on_scene_s is None:
            return replace(bare, on_scene_s=None)
        stays_s = np.where(is_own, np.nan, calls.on_scene_s)
        return replace(bare, on_scene_s=stays_s, unscored=self.earlier.calls.unscored)

    @cached_property
    def stages(self) -> Keys:
        """The keys of [service] that the log gives."""
        log, is_main = self.earlier, self.transports(self.earlier)
        keys = {"call_handling_s": handling(log), "turnout_s": turnout(log, is_main)}
        keys["road_turnout_s"] = turnout(log, is_main, is_on_road=True)
        attended = log.take_calls(np.bincount(log.call, is_main & is_scored(log)) > 0)
        return {key: it for key, it in keys.items() if it} | care_keys(
            attended, self.calls(attended)
        )

    @property
    def fitted(self) -> list[str]:
        names = [name for key, name in _STAGE_NAMES.items() if key in self.stages]
        names += ["the needs of calls"] if self.history.needs is not None else []
        return names + ([] if self.keeps_fleet else ["the roster"])

    @property
    def assumed(self) -> list[str]:
        keys = [key for key in _STAGE_NAMES if key not in self.stages]
        if not any(self.stages.get("transport_share", [1])):
            keys.remove("handover_s")
        names = [_STAGE_NAMES[key] for key in keys]
        names += ["the fleet and its shifts"] if self.keeps_fleet else []
        has_background = not self.history.is_scored.all()
        return names + (["that background work ends where it began"] if has_background else [])

    def keys(self, own: Keys) -> Keys:
        """The scenario's `own` keys, with all that is fitted here in place of what it had."""
        stale = "calibration", "current", "stations", "units", "demand_changes", "fleet", "demand"
        keys = {key: value for key, value in own.items() if key not in stale}
        service = own.get("service", {}) | self._assumed_stages() | self.stages
        for drawn in ("backup_shares", "speciality_shares", "hospital_shares"):
            service.pop(drawn, None)
        usual, mix = needs_keys(self.history.take(self.history.is_scored))
        dispatch = {key: it for key, it in own.get("dispatch", {}).items() if key != "needs"}
        calls = {key: it for key, it in own.get("calls", {}).items() if key in ("seed", "count")}
        periods = [
            {key: it for key, it in period.items() if key not in ("demand_factor", "weights")}
            for period in own.get("periods", ())
        ]
        return keys | {
            "service": service,
            "dispatch": dispatch | ({"needs": usual} if usual else {}),
            "calls": calls | ({"mix": mix} if mix else {}),
            "periods": periods,
            "unit_types": list(map(self._type_keys, self.types)) if self.has_types else [],
        }

    @property
    def has_types(self) -> bool:
        return self.types != [{"name": self.base.region.rules.unit_types[0].name}] or bool(
            self.base.fleet[0].type
        )

    def _type_keys(self, entry: Keys) -> Keys:
        keys = {key: it for key, it in entry.items() if key not in ("count", "driving", "weights")}
        if own := turnout(self.earlier, self.earlier.type == entry["name"]):
            keys.pop("turnout_s", None)
            keys |= {} if entry is self.types[0] else {"turnout_s": own}
        return keys

    def _assumed_stages(self) -> Keys:
        """Stages that the log cannot tell from the drive are the scenario's, if there is room."""
        log, rules, span = self.earlier, self.base.region.rules, drive_span(self.earlier)
        turnout_stage = rules.turnout_of(self.main, StartState.IN_STATION)
        means_s: dict[str, Floats] = {}
        if "turnout_s" not in self.stages and turnout_stage:
            means_s["turnout_s"] = np.array(turnout_stage.mean_s)
        if "call_handling_s" not in self.stages:
            means_s["call_handling_s"] = np.array(list(map(rules.service.handling_s, PRIORITIES)))
        if span.start is Milestone.EN_ROUTE:
            span = span._replace(start=Milestone.RECEIVED, end=Milestone.EN_ROUTE)
        times_s, total_s = known(log.span_s(span)), sum(it.max() for it in means_s.values())
        if not total_s or not len(times_s):
            return {}
        is_whole = span.end is Milestone.EN_ROUTE  # the two are all that the span holds
        room_s = times_s.mean() if is_whole else min(np.quantile(times_s, _SHORT_SHARE), total_s)
        scale = float(room_s / total_s)
        return {
            key: [rounded(s * scale) for s in it.tolist()]
            for key, it in means_s.items()
            if scale != 1
        }

    def fleet(self, log: ResponseLog) -> tuple[UnitSpec, ...]:
        """The log's units, with the shifts of a typical week, which repeat."""
        if self.keeps_fleet:
            first = self.base.region.rules.unit_types[0].name
            kinds = [(unit.type or first) * self.has_types for unit in self.base.fleet]
            return tuple(
                structs.replace(unit, type=kind)
                for unit, kind in zip(self.base.fleet, kinds, strict=True)
            )
        homes = self._homes(log)
        usual_s = float(np.nanmedian(self.earlier.response_s))
        span = float(log.calls.unix_s[0]), float(log.calls.unix_s[-1])
        whole = rosters.infer_roster(log, usual_s, set(homes))
        week = rosters.typical_week(whole, span)
        roster, fleet = rosters.within_week(whole, span, week), []
        zone = ZoneInfo(self.base.region.timetable.timezone)
        for kind in (entry["name"] for entry in self.types):
            seen = [*log.unit[log.type == kind], *self.earlier.unit[self.earlier.type == kind]]
            own = {unit: roster[unit] for unit in sorted(set(seen) & roster.keys())}
            if not (own := own or dict.fromkeys(seen[:1])):
                continue
            own = rosters.without_holes(own, week)
            served = self.earlier.vertex[self.earlier.type == kind]
            places = self.times.spread(own, homes, served if len(served) else log.vertex, week)
            for unit, shifts in own.items():
                spec = UnitSpec(
                    check_unit_name(unit or kind), places[unit], type=kind * self.has_types
                )
                fleet.append(with_shifts(spec, rosters.weekly_shifts(shifts or [], zone)))
        if len(fleet) > MAX_UNITS:
            raise InputError(f"The log names over {MAX_UNITS:,} units. Check --column unit=NAME.")
        return tuple(fleet)

    def known_homes(self, log: ResponseLog, *, has_fleet_file: bool) -> set[str]:
        """The units whose homes are named, or are borne out by their drives."""
        names = {place.name for place in self.times.stations}
        units = set(log.unit[np.isin(log.station, list(names))].tolist())
        listed = {unit.id for unit in self.base.fleet}
        for kind, bases in self.bases.items():
            if bases.is_numbered:
                units |= self.times.numbered_homes(log.take_rows(log.type == kind)).keys()
            units |= bases.homes.keys() - listed if bases.is_sure else set()
        return units | listed if has_fleet_file else units

    def _homes(self, log: ResponseLog) -> dict[str, Place]:
        """Each unit's station. A unit that is new in a later log can be placed only by its name."""
        homes = self.times.named_homes(log)
        for kind, bases in self.bases.items():
            if bases.is_numbered:
                homes = self.times.numbered_homes(log.take_rows(log.type == kind)) | homes
            homes = bases.homes | homes
        return homes
