"""How fast the learning environments run."""

from __future__ import annotations

from collections.abc import Iterator
from time import process_time
from typing import Any, NamedTuple

from ...scenario.city import City
from ..envs import env, gym_env


class EnvSpeed(NamedTuple):
    name: str
    posts: str
    set_up_s: float  # for the tables, which all episodes share
    calls_per_cpu_s: float  # of all the episodes, each on new calls, with its reset


def bench_envs(city: City, calls: int, episodes: int) -> Iterator[EnvSpeed]:
    for posts in ("stations", "shortlist"):
        for make, play in ((gym_env, _play_controller), (env, _play_fleet)):
            start_s = process_time()
            environment = make(city, calls, generate=True, posts=posts)
            ready_s = process_time()
            for seed in range(episodes):
                play(environment, seed)
            speed = calls * episodes / (process_time() - ready_s)
            yield EnvSpeed(make.__name__, posts, ready_s - start_s, speed)


def _play_controller(environment: Any, seed: int) -> None:
    environment.action_space.seed(seed)
    (_, info), is_over = environment.reset(seed=seed), False
    while not is_over:
        action = environment.action_space.sample(info["action_mask"])
        _, _, is_over, _, info = environment.step(action)


def _play_fleet(environment: Any, seed: int) -> None:
    space = environment.action_space(environment.possible_agents[0])
    space.seed(seed)
    environment.reset(seed=seed)
    for _ in environment.agent_iter():
        seen, _, is_over, _, _ = environment.last()
        environment.step(None if is_over else space.sample(seen["action_mask"]))
