"""Where a log's units are based, and whether they return there between jobs."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.stats import spearmanr

from ...core.graph import Floats
from ...core.region import Place, RoutingCache
from ...core.shifts import Window
from ...scenario.city import City
from ...scenario.inputs.response_log import NOWHERE, ResponseLog
from ...scenario.inputs.unit_columns import PlaceLookup
from .roster import Roster
from .spans import drive_span
from .stage_fit import SETTLED_S, idle_before_s

# A unit's calls are this far from its station, as a share of how far all of its type's calls are.
BASED, ROVING = 0.75, 0.9

_JOBS_TO_PLACE = 5
_JOBS_TO_TIME = 20
_LIKELY_HOMES = 4
_SURE_CORRELATION = 0.5
_MOMENTS, _ZONES = 336, 300  # over which unknown homes are spread
_BUSY_SHARE = 0.4
_FAR_S = 3600.0


@dataclass(frozen=True)
class Bases:
    """What the earlier part of a log shows of one type of unit."""

    homes: dict[str, Place]
    is_sure: bool  # named, or else borne out by the drives
    nearness: float  # to compare with BASED and ROVING
    is_numbered: bool = False


class StationTimes:
    """The map's times from the scenario's stations."""

    def __init__(self, city: City) -> None:
        self._city = city
        self.stations = city.region.config.stations
        self._index = {place: index for index, place in enumerate(self.stations)}

    @cached_property
    def all_s(self) -> Floats:
        """The times from each station (a row) to each vertex (a column)."""
        router = RoutingCache(self._city.region).router(0)
        rows = [router.all_times_from(place.vertex, keep=False) for place in self.stations]
        return np.array(rows, dtype=np.float32) / 1000

    def named_homes(self, log: ResponseLog) -> dict[str, Place]:
        """Each unit's station, from the log's column or else from the scenario's fleet."""
        by_name = {place.name: place for place in self.stations}
        pairs = Counter(zip(log.unit.tolist(), log.station.tolist(), strict=True))
        of_fleet = {unit.id: unit.station for unit in self._city.fleet}
        homes = {unit: of_fleet[unit] for unit, _ in pairs if unit in of_fleet}
        in_order = reversed(pairs.most_common())
        return homes | {
            unit: by_name[name] for (unit, name), _ in in_order if unit and name in by_name
        }

    def numbered_homes(self, log: ResponseLog) -> dict[str, Place]:
        """Stations guessed from units' numbers: E32 may be from Station 32."""
        find = PlaceLookup(self.stations).numbered_like
        return {unit: home for unit in dict.fromkeys(log.unit.tolist()) if (home := find(unit))}

    def bases(self, log: ResponseLog) -> Bases:
        """The homes in a log of one type. A number counts only if the unit's calls are near it."""
        times_s = self.all_s[:, log.vertex]
        named, units = self.named_homes(log), set(log.unit.tolist()) - {""}
        if 2 * len(named) > len(units):
            return Bases(named, True, self._nearness(log, times_s, named))
        numbered = self.numbered_homes(log) | named
        nearness = self._nearness(log, times_s, numbered)
        if 2 * len(numbered) > len(units) and nearness < BASED:
            return Bases(numbered, True, nearness, is_numbered=True)
        # Any unit's calls gather somewhere by chance, so one half chooses and the other judges.
        first, second = np.array_split(np.arange(len(log)), 2)
        chosen = self._inferred_homes(log.take_rows(first), times_s[:, first])
        nearness = self._nearness(log.take_rows(second), times_s[:, second], chosen)
        inferred = self._inferred_homes(log, times_s) if nearness < ROVING else {}
        is_sure = self._explains_drives(log.take_rows(second), times_s[:, second], chosen)
        return Bases(inferred | named, is_sure, nearness)

    def _explains_drives(self, log: ResponseLog, times_s: Floats, homes: dict[str, Place]) -> bool:
        drives_s = _settled_drives_s(log)
        rows = np.flatnonzero(np.isin(log.unit, list(homes)) & ~np.isnan(drives_s))
        map_s = times_s[[self._index[homes[unit]] for unit in log.unit[rows].tolist()], rows]
        varies = len(rows) >= _JOBS_TO_TIME and np.ptp(map_s) > 0 and np.ptp(drives_s[rows]) > 0
        return bool(varies and spearmanr(map_s, drives_s[rows]).statistic >= _SURE_CORRELATION)

    def _nearness(self, log: ResponseLog, times_s: Floats, homes: dict[str, Place]) -> float:
        rows = [row for row, unit in enumerate(log.unit.tolist()) if unit in homes]
        own = [self._index[homes[unit]] for unit in log.unit[rows].tolist()]
        to_all_s = times_s.mean(axis=1)[own].sum()
        return float(times_s[own, rows].sum() / to_all_s) if to_all_s else 1.0

    def _inferred_homes(self, log: ResponseLog, times_s: Floats) -> dict[str, Place]:
        """For each unit, of the stations near its calls, the one that best explains its drives."""
        drives_s = _settled_drives_s(log)
        to_all_s, homes = np.maximum(times_s.mean(axis=1), 1), {}
        for unit, count in Counter(log.unit.tolist()).items():
            if not unit or count < _JOBS_TO_PLACE:
                continue
            own = log.unit == unit
            likely = np.argsort(times_s[:, own].mean(axis=1) / to_all_s)[:_LIKELY_HOMES]
            timed = own & ~np.isnan(drives_s)
            if timed.sum() >= _JOBS_TO_TIME:
                logs = np.log(np.vstack([drives_s[timed], times_s[likely][:, timed]]) + 60)
                with np.errstate(invalid="ignore", divide="ignore"):
                    likely = likely[np.argsort(-np.corrcoef(logs)[0, 1:], kind="stable")]
            homes[unit] = self.stations[likely[0]]
        return homes

    def spread(
        self, roster: Roster, homes: dict[str, Place], vertices: np.ndarray, week: Window
    ) -> dict[str, Place]:
        """Homes for the rest of one type's roster: for each unit, where it shortens the drives to
        these calls most, given who else is on duty and free at the time."""
        times_s = self.all_s[:, vertices[:: max(len(vertices) // _ZONES, 1)]]
        moments_s, random = np.linspace(*week, _MOMENTS, endpoint=False), np.random.default_rng(0)
        free = {}
        for unit, shifts in sorted(roster.items()):
            edges_s = np.ravel(shifts or [week])
            is_on = edges_s.searchsorted(moments_s, side="right") % 2 == 1
            free[unit] = is_on & (random.random(_MOMENTS) > _BUSY_SHARE)
        best_s, found = np.full((_MOMENTS, times_s.shape[1]), _FAR_S, np.float32), {}
        for unit in sorted(free, key=lambda it: (it not in homes, -free[it].sum())):
            if unit in homes:
                index = self._index[homes[unit]]
            else:
                others_s = best_s[free[unit]]
                index = int(np.argmin([np.minimum(others_s, row).sum() for row in times_s]))
            found[unit] = self.stations[index]
            best_s[free[unit]] = np.minimum(best_s[free[unit]], times_s[index])
        return found


def _settled_drives_s(log: ResponseLog) -> Floats:
    return np.where(idle_before_s(log) < SETTLED_S, np.nan, log.span_s(drive_span(log)))


def known_origins(log: ResponseLog, bases: dict[str, Bases]) -> np.ndarray:
    """Where each trip began: as the log says, or at the home of a unit that had time to return."""
    homes: defaultdict[str, int] = defaultdict(lambda: NOWHERE)
    for found in bases.values():
        if found.is_sure and found.nearness < BASED:
            homes |= {unit: place.vertex for unit, place in found.homes.items()}
    at_home = np.where(idle_before_s(log) < SETTLED_S, NOWHERE, [homes[it] for it in log.unit])
    return np.where(log.origin == NOWHERE, at_home, log.origin).astype(np.int32)
