"""Chooses which strangers to greet. A stranger is a unit that is known only from peers' lists.

Of several that might be neighbours, the nearest is greeted first. An idle unit that has only busy
ones around it also greets outward, up to 64 units, until it finds another idle one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from math import cos, radians

from ....core.graph import RoadGraph
from ....core.kernel.constants import UNREACHED_MS
from ....core.voronoi import Cell
from ....wire.messages import PeerInfo
from ..context import Context

_SEARCH_LIMIT = 64
_RARE_SHARE = 0.5


def straight_line(graph: RoadGraph, vertex: int, other: int) -> float:
    """Orders pairs of vertices by their straight-line distance."""
    (lat, lon), (other_lat, other_lon) = graph.position(vertex), graph.position(other)
    return (lat - other_lat) ** 2 + ((lon - other_lon) * cos(radians(lat))) ** 2


def nearest_to(cell: Cell, sites: Iterable[PeerInfo]) -> PeerInfo:
    """By road, or by straight line if all are far."""
    here, router = cell.shape.site, cell.router

    def separation(site: PeerInfo) -> tuple[int, float, str]:
        if site.vertex is None:
            return UNREACHED_MS + 1, 0.0, site.unit
        travel_ms = router.times_to(here, [site.vertex], 2 * cell.radius_ms)[0]
        is_far = travel_ms == UNREACHED_MS
        return travel_ms, is_far and straight_line(router.graph, site.vertex, here), site.unit

    return min(sites, key=separation)


class Gossip:
    def __init__(self, context: Context, is_stranger: Callable[[PeerInfo], bool]) -> None:
        self._graph = context.router.graph
        self._type = context.unit_type
        self._share = self._type.count / max(sum(k.count for k in context.rules.unit_types), 1)
        self._is_stranger = is_stranger
        self._heard: dict[str, PeerInfo] = {}
        self._searched: set[str] = set()  # while looking for any other idle unit
        self._unsearched: dict[str, PeerInfo] = {}

    def hear(self, sites: Iterable[PeerInfo]) -> None:
        heard = self._heard
        for site in sites:
            if site.unit not in heard or site.version > heard[site.unit].version:
                heard[site.unit] = site

    def take_strangers(self) -> list[PeerInfo]:
        heard, self._heard = self._heard, {}
        return list(filter(self._is_stranger, heard.values()))

    def ration(self, own: PeerInfo, bordering: list[PeerInfo], count: int) -> list[PeerInfo]:
        """The nearest `count` of the possible neighbours. The rest wait for a later call.

        The nearest often lies between this unit and the rest, which then need no greeting.
        """

        def separation(site: PeerInfo) -> float:
            pairs = (site.vertex, own.vertex), (site.post, own.post)
            graph = self._graph
            return min(
                straight_line(graph, a, b) for a, b in pairs if a is not None and b is not None
            )

        bordering = sorted(bordering, key=separation)
        self.hear(bordering[count:])
        return bordering[:count]

    def must_search(self, *, is_alone: bool, is_unsettled: bool) -> bool:
        """Units of a rare type may lie too far apart for lists to introduce them. So after a start
        or a fault, such a unit looks around even if it knows of one."""
        if self._share < 1 and self._type.count == 1:
            return False
        return is_alone or (is_unsettled and self._share <= _RARE_SHARE)

    def note_for_search(self, peers: Iterable[str], strangers: list[PeerInfo]) -> None:
        self._searched.update(peers)
        self._unsearched.update((site.unit, site) for site in strangers)

    def search_farther(self) -> list[PeerInfo]:
        """With only busy units around, a unit greets outward until an idle one turns up."""
        sites = [site for unit, site in self._unsearched.items() if unit not in self._searched]
        idle = [site for site in sites if site.post is not None]
        sites = [site for site in idle if site.unit_type == self._type.name] or sites
        sites = sites[: max(_SEARCH_LIMIT - len(self._searched), 0)]
        self._searched.update(site.unit for site in sites)
        if self._share > _RARE_SHARE:
            self._unsearched = {}
        return sites

    def end_search(self) -> None:
        self._searched, self._unsearched = set(), {}
