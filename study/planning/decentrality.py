"""How far from the best place each hospital stands (Meinzer's decentrality)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...core.graph import Floats, Ints, RoadGraph
from .zones import travel_s

_SAMPLED_ORIGINS = 192
_SHORTLIST = 48
_BATCH = 16


class Centrality(NamedTuple):
    mean_drive_s: list[float]  # to each hospital
    best_vertex: int
    best_drive_s: float

    @property
    def decentrality(self) -> list[float]:
        """For each hospital, 1 at the best place and 2 where the mean drive is twice as long."""
        return [max(drive_s, 1e-3) / max(self.best_drive_s, 1e-3) for drive_s in self.mean_drive_s]


def centrality(graph: RoadGraph, hospitals: Ints, origins: Ints, weights: Floats) -> Centrality:
    """Weighted mean drives from the origins, to the hospitals and to the best vertex found.

    Finding the best for certain takes a search from every origin. Past a few hundred, a sample of
    them picks a shortlist instead, and the shortlist is measured exactly.
    """
    shares = weights / weights.sum()
    sample, sample_shares = origins, shares
    if len(origins) > _SAMPLED_ORIGINS:
        by_latitude = graph.lat[origins].argsort(kind="stable")
        quantiles = (np.arange(_SAMPLED_ORIGINS) + 0.5) / _SAMPLED_ORIGINS
        sample = origins[by_latitude[shares[by_latitude].cumsum().searchsorted(quantiles)]]
        sample_shares = np.full(_SAMPLED_ORIGINS, 1 / _SAMPLED_ORIGINS)
    everywhere = np.arange(graph.vertex_count)
    rough_s = np.zeros(graph.vertex_count)
    for batch in _batches(len(sample)):
        rough_s += sample_shares[batch] @ travel_s(graph, sample[batch], everywhere)
    places = np.concatenate([hospitals, rough_s.argsort(kind="stable")[:_SHORTLIST]])
    exact_s = np.concatenate(
        [
            travel_s(graph, places[batch], origins, backwards=True) @ shares
            for batch in _batches(len(places))
        ]
    )
    best = exact_s.argmin()
    return Centrality(exact_s[: len(hospitals)].tolist(), int(places[best]), float(exact_s[best]))


def _batches(count: int) -> list[slice]:
    return [slice(first, first + _BATCH) for first in range(0, count, _BATCH)]
