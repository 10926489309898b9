"""A trained policy as a positioning rule."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..policies.base import Unit, View
from .observer import Mask, Observation, Observer, post_of


def as_rule(
    choose: Callable[[Observation, Mask], Any], *, local: bool = False, **options: Any
) -> Callable[[Any], Any]:
    """`choose` takes an observation and a mask, and returns an action.

    Give the `posts`, `ask` and `reach_s` of its environment, and `local` if that was `env`.
    """
    observer = Observer(is_local=local, **options)

    def learnt(view: View) -> dict[Unit, int]:
        chosen: dict[Unit, int] = {}
        for unit in observer.asked(view, view.memory):
            observation, mask, posts = observer.observe_in(view, unit, chosen)
            chosen[unit] = post_of(choose(observation, mask), posts)
        return chosen

    return learnt
