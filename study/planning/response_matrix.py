"""The table behind every station plan: how soon each site reaches each zone, in each period."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.calls import Call
from ...core.errors import InputError
from ...core.graph import Floats
from ...core.region import Place, Region
from ...core.rules import StartState
from .zones import cut_into_zones, periods_by_speed, travel_s, weekly_calls

MAX_TABLE_CELLS = 40_000_000
_EXTRA_SITES_AT_ONCE = 25


class VertexDemand(NamedTuple):
    vertices: list[int]
    calls: Floats  # priorities by periods by vertices

    def in_zones(self, region: Region, count: int) -> VertexDemand:
        """At most `count` points. The calls of a zone are moved to its centre."""
        total = self.calls.sum(axis=(0, 1))
        centres, zone_of = cut_into_zones(region.graph, self.vertices, total, count)
        calls = np.zeros((*self.calls.shape[:2], len(centres)))
        np.add.at(calls.T, zone_of, self.calls.T)
        return VertexDemand(centres, calls)


def forecast_demand(region: Region, calls: Sequence[Call]) -> VertexDemand:
    """A week of the scenario's demand, with the calls' mix of priorities in every place."""
    counts = np.bincount([call.priority - 1 for call in calls] or [0], minlength=3)
    expected = weekly_calls(region)
    used = expected.any(axis=0)
    return VertexDemand(
        region.demand_vertices[used].tolist(),
        np.multiply.outer(counts / counts.sum(), expected[:, used]),
    )


def observed_demand(region: Region, calls: Sequence[Call]) -> VertexDemand:
    """The calls as they fell, each at its own place, period and priority."""
    calls = [call for call in calls if call.is_scored]
    vertices, place = np.unique([call.vertex for call in calls], return_inverse=True)
    periods = [region.timetable.period_at(call.received_s) for call in calls]
    counts = np.zeros((3, len(region.timetable.periods), len(vertices)))
    ranks = [call.priority - 1 for call in calls]
    np.add.at(counts, (np.array(ranks), np.array(periods), place), 1)
    return VertexDemand(vertices.tolist(), counts)


@dataclass(frozen=True, eq=False)
class ResponseMatrix:
    """A site is a row: first the named places, and then the new sites, which have no name yet."""

    region: Region
    demand: VertexDemand
    named: tuple[Place, ...]
    vertices: list[int]  # of all sites
    traffic: list[list[int]]  # the periods that share each set of speeds
    response_s: Floats  # sites by traffic by zones, from a call's receipt

    @property
    def calls(self) -> Floats:
        """The calls, indexed by priority, set of speeds and zone."""
        by_period = self.demand.calls
        return np.stack([by_period[:, periods].sum(axis=1) for periods in self.traffic], axis=1)

    def nearest_s(self, sites: Sequence[int]) -> Floats:
        """Periods by zones: the response from the nearest of the sites."""
        by_period = np.empty(self.demand.calls.shape[1:])
        for periods, row in zip(
            self.traffic, self.response_s[list(sites)].min(axis=0), strict=True
        ):
            by_period[periods] = row
        return by_period


def urgent_response(region: Region, unit_type: str | None = None) -> tuple[float, float]:
    """From a station to a call of priority 1: the seconds that it takes at no distance, and the
    multiple of the map's speeds. By default, for the first type that transports."""
    rules = region.rules
    if unit_type is None:
        unit_type = next((kind.name for kind in rules.unit_types if kind.transports), "")
    fixed_s = rules.service.handling_s(1) + rules.start_s(unit_type, StartState.IN_STATION, 1)
    return fixed_s, rules.driving_of(unit_type).response_speed[0]


def responses_s(
    region: Region, sites: Sequence[int], zones: Sequence[int], unit_type: str | None = None
) -> Floats:
    """The response times, indexed by site, set of speeds and zone."""
    fixed_s, speed = urgent_response(region, unit_type)
    graphs = (region.streets(group[0]) for group in periods_by_speed(region))
    return np.stack([travel_s(graph, sites, zones) for graph in graphs], axis=1) / speed + fixed_s


def measure_responses(
    region: Region,
    demand: VertexDemand,
    named: Sequence[Place],
    *,
    new_sites: int,
    limits_s: Floats | float = np.inf,
) -> ResponseMatrix:
    """The named places, and about `new_sites` more that are spread over the demand.

    If new sites are allowed at all, more are added beside zones that no other reaches within
    their `limits_s`, so that a plan never fails merely because the spread was too coarse.
    """
    graph, traffic = region.graph, periods_by_speed(region)
    zones, calls = np.array(demand.vertices), demand.calls.sum(axis=(0, 1))
    vertices = [place.vertex for place in named]
    if (len(vertices) + new_sites) * len(traffic) * len(zones) > MAX_TABLE_CELLS:
        raise InputError(
            f"{len(vertices) + new_sites:,} sites and {len(zones):,} zones are too many to plan "
            "with. Give fewer candidate sites, or a lower --zones."
        )

    response_s = responses_s(region, vertices, demand.vertices)
    wanted = cut_into_zones(graph, zones, calls, new_sites).centres if new_sites else []
    while new_sites:
        added = sorted(set(wanted) - set(vertices))
        vertices += added
        response_s = np.concatenate([response_s, responses_s(region, added, demand.vertices)])
        late = (response_s.min(axis=0) > limits_s).any(axis=0) & ~np.isin(zones, vertices)
        late &= np.asarray(limits_s) >= urgent_response(region)[0]
        if not late.any():
            break
        wanted = cut_into_zones(graph, zones[late], calls[late], _EXTRA_SITES_AT_ONCE).centres
    return ResponseMatrix(region, demand, tuple(named), vertices, traffic, response_s)
