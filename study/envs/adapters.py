"""The episodes behind the interfaces of Gymnasium and PettingZoo."""

from __future__ import annotations

from typing import Any

import numpy as np
from gymnasium import Env, spaces
from pettingzoo import AECEnv
from pettingzoo.utils import OrderEnforcingWrapper

from ...scenario.city import City
from .episodes import Episodes
from .observer import Mask, Observation

_SEEDS = 2**31


def gym_env(city: City, calls: int | None = None, **options: Any) -> ControllerEnv:
    """One controller, which sees every idle unit, chooses the post of one unit at each step."""
    return ControllerEnv(Episodes(city, is_local=False, calls=calls, **options))


def env(city: City, calls: int | None = None, **options: Any) -> AECEnv:
    """Each unit is an agent that sees only the units near it. All share one reward."""
    return OrderEnforcingWrapper(FleetEnv(Episodes(city, is_local=True, calls=calls, **options)))


class _Shell:
    def __init__(self, episodes: Episodes) -> None:
        self._episodes = episodes
        self.posts, self.advice, self.result = episodes.posts, episodes.advice, episodes.result

    def _new_spaces(self) -> tuple[spaces.Space[Any], spaces.Discrete[Any]]:
        episodes = self._episodes
        box = spaces.Box(0, 1, (episodes.observation_size,), np.float32)
        return box, spaces.Discrete(episodes.action_count)


class ControllerEnv(_Shell, Env[Observation, Any]):
    def __init__(self, episodes: Episodes) -> None:
        super().__init__(episodes)
        self.observation_space, self.action_space = self._new_spaces()
        self._observe()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        self._episodes.start(int(self.np_random.integers(_SEEDS)) if seed is None else seed)
        return self._observe()

    def step(self, action: Any) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        reward = self._episodes.act(action)
        observation, info = self._observe()
        return observation, reward, self._episodes.is_over, False, info

    def action_masks(self) -> Mask:
        """Under the name that Stable-Baselines3's MaskablePPO looks for."""
        return self._mask

    def _observe(self) -> tuple[Observation, dict[str, Any]]:
        unit = self._episodes.unit
        observation, self._mask = self._episodes.observe(unit)
        return observation, {"action_mask": self._mask, "unit": unit.id}


class FleetEnv(_Shell, AECEnv):  # type: ignore[misc]
    def __init__(self, episodes: Episodes) -> None:
        super().__init__(episodes)
        self.metadata = {"name": "ambuswarm_v0", "render_modes": [], "is_parallelizable": False}
        self.render_mode = None
        self.possible_agents = list(episodes.units)
        self.observation_spaces, self.action_spaces = {}, {}
        for agent in self.possible_agents:
            box, self.action_spaces[agent] = self._new_spaces()
            mask = spaces.Box(0, 1, (episodes.action_count,), np.int8)
            self.observation_spaces[agent] = spaces.Dict(observation=box, action_mask=mask)
        self._random = np.random.default_rng()

    def observation_space(self, agent: str) -> spaces.Dict:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Discrete[Any]:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        if seed is not None:
            self._random = np.random.default_rng(seed)
        self._episodes.start(int(self._random.integers(_SEEDS)) if seed is None else seed)
        self.agents = agents = self.possible_agents.copy()
        self.rewards = dict.fromkeys(agents, 0.0)
        self._cumulative_rewards = dict.fromkeys(agents, 0.0)
        self.terminations = dict.fromkeys(agents, False)
        self.truncations = dict.fromkeys(agents, False)
        self.infos: dict[str, dict[str, Any]] = {agent: {} for agent in agents}
        self.agent_selection = self._episodes.unit.id
        self._skip_agent_selection = None

    def observe(self, agent: str) -> dict[str, Any]:
        observation, mask = self._episodes.observe(self._episodes.units[agent])
        return {"observation": observation, "action_mask": mask}

    def step(self, action: Any) -> None:
        if self._episodes.is_over:
            self._was_dead_step(action)
            return
        self.rewards = dict.fromkeys(self.agents, self._episodes.act(action))
        self._cumulative_rewards[self.agent_selection] = 0.0
        self._accumulate_rewards()
        self.terminations = dict.fromkeys(self.agents, self._episodes.is_over)
        self.agent_selection = self._episodes.unit.id
