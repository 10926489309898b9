"""Closed roads and diverted hospitals, as one unit or one dispatcher knows of them."""

from __future__ import annotations

from collections.abc import Iterable
from math import inf

from .calls import SimulatedOutcome
from .notices import Notice
from .region import Place, RoutingCache
from .routing import RoadRouter


class Conditions:
    """The scenario's notices, and those that have come since.

    The same notices give the same state in any order, so they can spread by any path.
    """

    def __init__(self, routing: RoutingCache, live: Iterable[Notice] = ()) -> None:
        self.routing = routing
        self.live: dict[str, Notice] = {}
        self._notices = {notice.id: notice for notice in routing.region.config.notices}
        self.merge(live, -inf)

    def merge(self, notices: Iterable[Notice], time_s: float) -> list[Notice]:
        """Returns those that were news. Any that have expired are forgotten."""
        news = []
        for notice in notices:
            known = self._notices.get(notice.id)
            if (known is None or known.version < notice.version) and time_s < notice.expires_s:
                self._notices[notice.id] = self.live[notice.id] = notice
                news.append(notice)
        for notice in [notice for notice in self.live.values() if notice.expires_s <= time_s]:
            del self.live[notice.id], self._notices[notice.id]
        return news

    def in_force(self, time_s: float) -> list[Notice]:
        return [one for one in self._notices.values() if one.start_s <= time_s < one.end_s]

    def next_change_s(self, time_s: float) -> float | None:
        edges_s = (edge_s for one in self._notices.values() for edge_s in (one.start_s, one.end_s))
        return min((edge_s for edge_s in edges_s if edge_s > time_s), default=None)

    def router_at(self, time_s: float) -> RoadRouter:
        if not self._notices:
            return self.routing.router_at(time_s)
        closures = [notice for notice in self.in_force(time_s) if notice.hospital is None]
        return self.routing.router(self.routing.region.timetable.period_at(time_s), closures)

    def hospital_for(self, vertex: int, time_s: float, care: SimulatedOutcome) -> Place | None:
        """A patient has somewhere to go if there is any hospital: a speciality counts for more
        than a diversion, and either gives way when no hospital is left."""
        region = self.routing.region
        hospitals = region.config.hospitals
        if not (self._notices or care.speciality or care.hospital or care.hospital_rank):
            nearest = self.routing.nearest_hospital(vertex, time_s)
            return nearest and nearest[0]
        diverted = {notice.hospital for notice in self.in_force(time_s)}
        able = [one for one in hospitals if care.speciality in region.terms_of(one).specialities]
        choice = [one for one in able or hospitals if one.name not in diverted] or able or hospitals
        if named := [one for one in hospitals if one.name == care.hospital and one in choice]:
            return named[0]
        times_ms = self.router_at(time_s).times_from(vertex, [one.vertex for one in choice])
        ranked = sorted(range(len(choice)), key=times_ms.__getitem__)
        return choice[ranked[min(care.hospital_rank, len(ranked) - 1)]] if ranked else None
