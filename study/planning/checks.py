"""Checking the parts of a planning question. Messages name the command's flag."""

from __future__ import annotations

from collections.abc import Sequence

from ...core.errors import InputError
from ...scenario.city import City
from ..policies.base import Policy
from ..policies.registry import checked_policy
from .fleet_size import Target

MAX_SECONDS = 1e9


def check_range(flag: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        raise InputError(f"{flag} must be from {least:,.10g} to {most:,.10g}, not {value:.10g}.")


def by_priority(
    flag: str, values: float | Sequence[float], least: float, most: float
) -> tuple[float, float, float]:
    """One number for all calls, or one for each priority."""
    numbers = [values] if isinstance(values, int | float) else list(values)
    if len(numbers) not in (1, 3):
        raise InputError(f"{flag} takes one number, or three for priorities 1, 2 and 3.")
    for number in numbers:
        check_range(flag, number, least, most)
    first, second, third = numbers * (3 // len(numbers))
    return first, second, third


def checked_target(
    city: City, percent: float, within_s: float | None, priority: int | None, need: str | None
) -> Target:
    check_range("--percent", percent, 1, 100)
    if priority is not None:
        check_range("--priority", priority, 1, 3)
    if within_s is None:
        within_s = city.region.rules.service.target_s[(priority or 1) - 1]
    check_range("--within-s", within_s, 1, MAX_SECONDS)
    return Target(percent / 100, within_s, priority, need)


def named_policies(policies: Sequence[str | Policy]) -> dict[str, str | Policy]:
    """What `simulate` takes, by name. A wrong name fails here, before any long run."""
    by_name: dict[str, str | Policy] = {}
    for given in dict.fromkeys([policies] if isinstance(policies, str) else policies):
        policy = checked_policy(given)
        name = policy if isinstance(policy, str) else policy.name
        if name in by_name:
            raise InputError(f"Two of the policies are called {name!r}. Rename one.")
        by_name[name] = policy
    return by_name
