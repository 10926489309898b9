"""What a scenario records of its fit to a service's log, and of that service's practice."""

from __future__ import annotations

from dataclasses import dataclass

from ..core.rules import Driving


@dataclass(frozen=True)
class Practice:
    """What the policy `current` does."""

    policy: str = "nearest"
    posts: tuple[int, ...] | None = None  # vertices; None: the scenario's own


@dataclass(frozen=True)
class AlternativeModel:
    """Another model, which fits the log about as well as the scenario's own."""

    name: str
    current: Practice
    driving: dict[str, Driving]  # by the name of each type of unit
    period_speeds: dict[str, float]  # factors on the scenario's, by the name of each period


@dataclass(frozen=True)
class FitRecord:
    log: str
    verdict: str
    error: float  # the largest relative one of any priority's mean, median or 90th percentile
    tested_calls: int
    fitted: tuple[str, ...] = ()
    assumed: tuple[str, ...] = ()
    changed: tuple[str, ...] = ()  # the sections that have been edited since
    alternatives: tuple[AlternativeModel, ...] = ()
    warnings: tuple[str, ...] = ()  # sentences
    mean_response_s: float | None = None  # under `current`, on the calls that it was tested on
