"""Many runs in one process."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from msgspec import structs

from ...core.calls import Call
from ...core.region import Region, RoutingCache
from ...records.run import RunRecord
from ...scenario.city import City
from ..policies.base import Policy
from ..policies.registry import CURRENT
from ..policies.terrain import TerrainCache
from .run import simulate

_REGIONS_KEPT = 2  # the scenario's own, and one with the posts of `current`


class RepeatedRuns:
    """Keeps the searches of one run for the next. They save time and never change a result."""

    def __init__(self) -> None:
        self._kept: list[tuple[Region, TerrainCache]] = []

    def simulate(
        self,
        city: City,
        policy: str | Policy,
        calls: Sequence[Call],
        seed: int | None,
        **options: Any,
    ) -> tuple[RunRecord, RoutingCache]:
        """`options` are those of `simulate`."""
        config = city.region.config
        if policy == CURRENT and city.current.posts is not None:
            config = structs.replace(config, posts=city.current.posts)
        for region, cache in self._kept:  # noqa: B007
            if region.graph is city.region.graph and region.config == config:
                break
        else:
            region = Region(city.region.graph, config)
            cache = TerrainCache(region)
            self._kept = [(region, cache), *self._kept][:_REGIONS_KEPT]
        city = replace(city, region=region)
        record = simulate(
            city, policy=policy, calls=calls, seed=seed, terrain_cache=cache, **options
        )
        return record, cache.routing
