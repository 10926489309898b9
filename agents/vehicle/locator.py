"""Decides which GPS fixes to believe, and when the position is lost. It does no I/O."""

from __future__ import annotations

import logging
from math import inf
from typing import Literal, NamedTuple

from ...core.vehicle import FixStatus
from ...wire.events import Now
from .fixes import Fix
from .real_vehicle import RealVehicle

FIX_LOST_AFTER_S = 5.0
TRACKER_LOST_AFTER_S = 90.0  # tracker apps report far less often
MAX_ERROR_M = 200.0
MAX_AGE_S = 30.0  # a receiver's time is out by the leap seconds until it has learnt them
JUMP_BELIEVED_AFTER_S = 15.0

_MAX_SPEED_M_PER_S = 55.0  # about 200 km/h
_SLACK_M = 100.0
_FAR_OUT_M = 300.0  # a position that was this wrong may have won or lost the unit a call

Source = Literal["gpsd", "phone", "tracker"]
Rejection = Literal["too_rough", "stale", "simulated", "off_map", "impossible"]
FixOutcome = Literal["used", "not_needed"] | Rejection

_BEST_FIRST = ("gpsd", "phone", "tracker")

log = logging.getLogger(__name__)


class _Sighting(NamedTuple):
    fix: Fix
    network_s: float  # when it was measured


class Locator:
    """A fix that the vehicle could not have reached is rejected. If its source keeps to the new
    place, then it was the earlier position that was wrong, and the new one is believed."""

    def __init__(self, vehicle: RealVehicle, *, has_receiver: bool, is_checking: bool) -> None:
        self._vehicle = vehicle
        self._is_checking = is_checking
        self._believed: _Sighting | None = None
        self._heard_s = -inf  # when the believed fix came
        self._jumps: dict[Source, tuple[float, _Sighting]] = {}  # since when, and the latest
        self._rejected: tuple[Rejection, float] | None = None  # why, and until when to show it
        vehicle.expects_fixes = has_receiver or self.source is not None

    @property
    def source(self) -> str | None:
        source = self._vehicle.fix_status.source
        return None if source == "none" else source

    @property
    def has_fix(self) -> bool:
        return self.source is not None and self._vehicle.fix_status.lost_s is None

    @property
    def rejection(self) -> Rejection | None:
        """Why the fixes that do come are of no use."""
        return self._rejected[0] if self._rejected and not self.has_fix else None

    @property
    def state(self) -> str:
        if self.has_fix:
            return "ok"
        if self.rejection == "off_map":
            return "off_map"
        return "lost" if self._vehicle.expects_fixes else "none"

    def age_s(self, now: Now) -> float | None:
        """The age of the last good fix, which may be from before a restart."""
        if self._believed:
            return now.network_s - self._believed.network_s
        lost_s = self._vehicle.fix_status.lost_s
        return None if lost_s is None else max(now.scenario_s - lost_s, 0.0)

    def take(self, fix: Fix, source: Source, now: Now, unix_s: float) -> FixOutcome:
        self.follow_time(now)
        if self.has_fix and _BEST_FIRST.index(source) > _BEST_FIRST.index(self.source):
            return "not_needed"
        is_dated = self._is_checking and fix.unix_s is not None
        age_s = max(unix_s - (fix.unix_s or 0.0), 0.0) if is_dated else 0.0
        sighting = _Sighting(fix, now.network_s - age_s)
        rejection = self._judge(sighting, source, age_s)
        if rejection is None:
            self._believe(sighting, source, now)
            return "used"
        if rejection == "off_map" and source == self.source:
            self._lose(now)
        if self._rejected is None or self._rejected[0] != rejection:
            log.warning("A position from the %s was rejected: %s.", source, rejection)
        self._rejected = rejection, now.network_s + _patience_s(source)
        return rejection

    def follow_time(self, now: Now) -> None:
        silent_s = now.network_s - self._heard_s
        if silent_s > FIX_LOST_AFTER_S:
            self._vehicle.lose_fix()
        if silent_s > _patience_s(self.source):
            self._lose(now)
        if self._rejected and now.network_s > self._rejected[1]:
            self._rejected = None
        self._vehicle.hold(now.scenario_s)

    def _judge(self, sighting: _Sighting, source: Source, age_s: float) -> Rejection | None:
        fix, before = sighting.fix, self._believed
        if fix.error_m > MAX_ERROR_M:
            return "too_rough"
        if self._is_checking and fix.is_simulated:
            return "simulated"
        # Of a tracker's reports that waited for a connection, an older one may come second.
        is_overtaken = before and sighting.network_s < before.network_s - FIX_LOST_AFTER_S
        if age_s > MAX_AGE_S or (is_overtaken and self.has_fix and source == self.source):
            return "stale"
        if not self._vehicle.is_on_map(fix):
            return "off_map"
        if before is None or not self._is_checking or self._is_in_reach(before, sighting):
            return None
        since_s, latest = self._jumps.get(source, (sighting.network_s, sighting))
        has_lapsed = sighting.network_s - latest.network_s > _patience_s(source)
        if has_lapsed or not self._is_in_reach(latest, sighting):
            since_s = sighting.network_s
        self._jumps[source] = since_s, sighting
        return None if sighting.network_s - since_s >= JUMP_BELIEVED_AFTER_S else "impossible"

    def _is_in_reach(self, before: _Sighting, after: _Sighting) -> bool:
        reach_m = _MAX_SPEED_M_PER_S * abs(after.network_s - before.network_s)
        reach_m += before.fix.error_m + after.fix.error_m + _SLACK_M
        return self._vehicle.distance_m(before.fix[:2], after.fix[:2]) <= reach_m

    def _believe(self, sighting: _Sighting, source: Source, now: Now) -> None:
        vehicle, fix = self._vehicle, sighting.fix
        is_far_out = vehicle.distance_m(vehicle.position(now.scenario_s), fix[:2]) > _FAR_OUT_M
        if is_far_out:
            vehicle.lose_fix()  # so that the odometer does not count the correction
        if not self.has_fix or source != self.source:
            log.info("The position now comes from the %s.", source)
        vehicle.locate(fix, now.scenario_s)
        vehicle.fix_status = FixStatus(source, None, vehicle.fix_status.corrections + is_far_out)
        self._believed, self._heard_s = sighting, now.network_s
        self._jumps.pop(source, None)

    def _lose(self, now: Now) -> None:
        vehicle = self._vehicle
        vehicle.lose_fix()
        if self.has_fix:
            log.warning("The position from the %s is lost.", self.source)
            lost_s = now.scenario_s - (self.age_s(now) or 0.0)
            status = vehicle.fix_status
            vehicle.fix_status = FixStatus(status.source, lost_s, status.corrections)


def _patience_s(source: str | None) -> float:
    return TRACKER_LOST_AFTER_S if source == "tracker" else FIX_LOST_AFTER_S
