"""Which units a learner is asked about, what it sees of them, and what its actions mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from ...core.errors import InputError
from ..policies.base import Unit, View
from ..policies.terrain import Terrain, Times, per_terrain

Observation = NDArray[np.float32]
Mask = NDArray[np.int8]

NEIGHBOURS = 6  # the idle units that a local observation knows of
_FEATURES = 3  # of each action
_HALF_DRIVE_S = 600.0  # a drive of this length is observed as 0.5
_HALF_GAIN_S = 30.0
_UNCOVERED_S = 1800.0


def check_choice(name: str, value: object, *choices: str) -> None:
    if value not in choices:
        raise InputError(f"`{name}` must be {' or '.join(map(repr, choices))}, not {value!r}.")


@dataclass(frozen=True)
class Observer:
    """An action is one of the listed posts, or else to go home, or else to carry on."""

    posts: Literal["stations", "shortlist"] = "stations"
    ask: Literal["freed", "idle"] = "freed"
    reach_s: float = 900.0
    is_local: bool = False

    def __post_init__(self) -> None:
        check_choice("posts", self.posts, "stations", "shortlist")
        check_choice("ask", self.ask, "freed", "idle")
        if not self.reach_s >= 0:
            raise InputError(f"`reach_s` must be 0 or more, not {self.reach_s}.")

    def listed(self, terrain: Terrain) -> list[int]:
        return _tables(terrain, self.posts)[0]

    def sizes(self, terrain: Terrain) -> tuple[int, int]:
        """The number of actions, and the length of an observation."""
        actions = len(self.listed(terrain)) + 2
        return actions, _FEATURES * actions + 2 + len(terrain.region.timetable.periods)

    def asked(self, view: View, memory: dict[str, Any]) -> list[Unit]:
        """A unit counts as freed too when a period begins, or its post ceases to be fixed."""
        key, period = f"asked {view.terrain.unit_type}", view.terrain.period
        before = memory.get(key, {}) if self.ask == "freed" else {}
        now = memory[key] = {u: (u.since_s, period) for u in view.idle if u.fixed_post is None}
        return [unit for unit, since in now.items() if before.get(unit) != since]

    def observe(
        self, terrain: Terrain, place: int, home: int, destination: int, others: Sequence[int]
    ) -> tuple[Observation, Mask, list[int]]:
        """With each action's post. `others` are the posts of the other idle units."""
        listed, to_listed_s, listed_to_zones_s = _tables(terrain, self.posts)
        if self.is_local and len(others) > NEIGHBOURS:
            apart_m = np.hypot(*(terrain.points_m[others] - terrain.points_m[place]).T)
            others = [others[index] for index in np.lexsort((others, apart_m))[:NEIGHBOURS]]
        own = [home, destination]
        posts = [*listed, *own]
        drives_s = np.append(to_listed_s[place], terrain.between_s([place], own))
        to_zones_s = terrain.to_zones_s([*own, *others])
        covered_s = to_zones_s[2:].min(axis=0, initial=_UNCOVERED_S)
        savings_s = np.concatenate([listed_to_zones_s, to_zones_s[:2]])
        np.subtract(covered_s, savings_s, out=savings_s)
        gains_s = savings_s.clip(0, out=savings_s) @ terrain.shares.astype(np.float32)
        mask = drives_s <= self.reach_s
        mask[-2:] = True
        best_s, taken = gains_s[mask].max(), set(others)
        by_action = np.array(
            [
                drives_s / (drives_s + _HALF_DRIVE_S),
                np.minimum(gains_s / (best_s or 1), 1),
                [post in taken for post in posts],
            ]
        )
        if self.is_local:
            by_action *= mask
        periods = np.arange(len(terrain.region.timetable.periods)) == terrain.period
        overall = [best_s / (best_s + _HALF_GAIN_S), len(others) / (len(others) + NEIGHBOURS)]
        observation = np.append(by_action, [*overall, *periods]).astype(np.float32)
        return observation, mask.astype(np.int8), posts

    def observe_in(
        self, view: View, unit: Unit, chosen: dict[Unit, int]
    ) -> tuple[Observation, Mask, list[int]]:
        """`chosen` are the posts that other units have been given at this moment."""
        others = [chosen.get(other, other.destination) for other in view.idle if other is not unit]
        return self.observe(view.terrain, view.vertex(unit), unit.home, unit.destination, others)


def post_of(action: Any, posts: list[int]) -> int:
    number = np.asarray(action)
    if number.size != 1 or number.dtype.kind not in "iu" or not 0 <= number.item() < len(posts):
        raise InputError(f"An action is a whole number from 0 to {len(posts) - 1}, not {action!r}.")
    return posts[int(number.item())]


@per_terrain
def _tables(terrain: Terrain, which: str) -> tuple[list[int], Times, Times]:
    """The listed posts, the drives to them from every vertex, and from them to every zone."""
    posts = terrain.stations.tolist() if which == "stations" else list(terrain.region.posts)
    return posts, terrain.from_all_s(posts), terrain.to_zones_s(posts)
