"""Policies by name: the built-in ones, pairs of rules, and those in a user's own Python file."""

from __future__ import annotations

from difflib import get_close_matches

from ...core.errors import InputError
from .base import Policy
from .nearest import home_station, nearest_idle
from .reassignment import reassign

SWARM = "swarm"  # the agents themselves, and so not a `Policy`

POLICIES = {
    policy.name: policy
    for policy in [
        Policy("nearest", nearest_idle, home_station, "Nearest idle unit; back to its station."),
        Policy("reassign", reassign, home_station, "Optimal reassignment; back to its station."),
    ]
}


def find_policy(name: str) -> Policy:
    if name not in POLICIES:
        known = [SWARM, *POLICIES]
        hint = "".join(f" Did you mean {close}?" for close in get_close_matches(name, known, 1))
        raise InputError(f"There is no policy {name!r}.{hint} Choose from {', '.join(known)}.")
    return POLICIES[name]
