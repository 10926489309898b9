"""The simulator as a series of questions, each of where one unit should wait."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from ...core.calls import Call
from ...core.errors import InputError
from ...scenario.city import City
from ..policies.base import Policy, Unit, View
from ..policies.registry import checked_policy
from ..policies.terrain import TerrainCache
from ..runs import Run, Simulation
from .observer import Mask, Observation, Observer, check_choice, post_of


class Episodes:
    """Both environments are thin shells round this. Episodes share their searches of the map."""

    unit: Unit  # that is being asked about
    _asked: list[Unit]  # after it, at the same moment
    _view: View
    _chosen: dict[Unit, int]  # for those before it
    _advice: Mapping[Unit, int] | None

    def __init__(
        self,
        city: City,
        *,
        is_local: bool,
        calls: int | Sequence[Call] | None = None,
        generate: bool = False,
        policy: str | Policy = "nearest",
        reward: Literal["response", "survival"] = "response",
        **options: Any,
    ) -> None:
        check_choice("reward", reward, "response", "survival")
        self._observer = Observer(is_local=is_local, **options)
        self._city = replace(city, call_seed=0) if generate and city.call_seed is None else city
        self._calls = calls
        self._policy = checked_policy(policy)
        self._reward = reward
        self._cache = TerrainCache(city.region)
        self.posts = self._observer.listed(self._cache.terrains[0])
        self.action_count, self.observation_size = self._observer.sizes(self._cache.terrains[0])
        self.start(0)  # so that a bad option fails now

    def start(self, seed: int) -> None:
        self._simulation = Simulation(
            self._city, policy=self._policy, calls=self._calls, seed=seed, terrain_cache=self._cache
        )
        self.units = {unit.id: unit for unit in self._simulation.units}
        self.is_over = False
        self._memory: dict[str, Any] = {}
        self._rewarded = 0  # arrivals
        self._advance()
        if self.is_over:
            raise InputError("No unit of this scenario ever chooses its post.")

    def observe(self, unit: Unit) -> tuple[Observation, Mask]:
        return self._observer.observe_in(self._view, unit, self._chosen)[:2]

    def act(self, action: Any) -> float:
        """Returns the reward for the calls that are reached before the next question."""
        self._chosen[self.unit] = post_of(action, self._posts_by_action())
        if self._asked:
            self.unit = self._asked.pop(0)
            return 0.0
        self._simulation.post(self._chosen)
        self._advance()
        arrivals = self._simulation.arrivals
        responses_s = [time_s for call, time_s in arrivals[self._rewarded :] if call.is_scored]
        self._rewarded = len(arrivals)
        if self._reward == "survival":
            return float(self._city.region.rules.survival.chance(responses_s).sum())
        return -sum(responses_s) / 60

    def advice(self) -> int:
        """The action that the positioning rule of `policy` would take."""
        posts = self._posts_by_action()
        if self._advice is None:
            self._advice = self._simulation.policy.positioning(self._view)
        known = {*self._chosen, self.unit, *self._asked}
        if any(
            post != unit.destination and unit.fixed_post is None and unit not in known
            for unit, post in self._advice.items()
        ):
            raise InputError("The policy also moves units that were idle already: give ask='idle'.")
        post = self._advice.get(self.unit, self.unit.destination)
        if post not in posts:
            raise InputError(f"The policy chose vertex {post}, which is not among the `posts`.")
        return posts.index(post)

    def result(self) -> Run:
        if not self.is_over:
            raise InputError("The episode is not over, so it has no result yet.")
        return self._simulation.finish()

    def _posts_by_action(self) -> list[int]:
        if self.is_over:
            raise InputError("The episode is over. Reset the environment.")
        return [*self.posts, self.unit.home, self.unit.destination]

    def _advance(self) -> None:
        self._chosen, self._advice = {}, None
        while view := self._simulation.next_decision():
            self._view = view
            if asked := self._observer.asked(view, self._memory):
                self.unit, *self._asked = asked
                return
        self.is_over = True
