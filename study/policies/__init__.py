"""Centralised reference policies, one to a file, and the parts to build your own from.

`docs/reference/papers.md` has the title of each paper that they cite.
"""

from .base import Patient, Policy, Unit, View
from .by_need import matches_needs
from .nearest import home_station, nearest_idle
from .reassignment import reassign
from .registry import POLICIES, find_policy

__all__ = [
    "POLICIES",
    "Patient",
    "Policy",
    "Unit",
    "View",
    "find_policy",
    "home_station",
    "matches_needs",
    "nearest_idle",
    "reassign",
]
