"""A trained policy as a positioning rule."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any

from ...core.local_view import LocalView
from ...core.region import Region
from ..policies.base import Unit, View
from ..policies.terrain import TerrainCache
from .observer import Mask, Observation, Observer, post_of


def as_rule(
    choose: Callable[[Observation, Mask], Any], *, local: bool = False, **options: Any
) -> Callable[[Any], Any]:
    """`choose` takes an observation and a mask, and returns an action.

    Give the `posts`, `ask` and `reach_s` of its environment, and `local` if that was `env`.
    The rule serves a central controller, or each agent of the swarm.
    """
    observer = Observer(is_local=local, **options)

    def learnt(view: View | LocalView) -> dict[Unit, int] | int:
        if isinstance(view, LocalView):
            return inside_an_agent(view)
        chosen: dict[Unit, int] = {}
        for unit in observer.asked(view, view.memory):
            observation, mask, posts = observer.observe_in(view, unit, chosen)
            chosen[unit] = post_of(choose(observation, mask), posts)
        return chosen

    def inside_an_agent(view: LocalView) -> int:
        if view.post is not None and observer.ask == "freed":
            return view.post
        roads, others = view.roads, [*view.neighbours.values(), *view.beyond]
        terrain = _terrains(roads.region).terrain(roads.period, roads.unit_type)
        observation, mask, posts = observer.observe(
            terrain, view.place, view.home, view.site, others
        )
        post = post_of(choose(observation, mask), posts)
        is_allowed = post in (view.post, view.home) or terrain.allows_post(post)
        return post if is_allowed else roads.nearest_post(post)

    return learnt


@lru_cache(maxsize=1)
def _terrains(region: Region) -> TerrainCache:
    """They hold the map and the demand, and nothing of the fleet."""
    return TerrainCache(region)
