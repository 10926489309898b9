"""The keys that record a fit to a service's log, and that service's practice."""

from __future__ import annotations

import re
from typing import Annotated, Literal

from pydantic import AfterValidator, Field, field_validator

from ...core.wording import one_line
from .kinds import Amount, File, Interval, Label, SettingsSection, SpeedFactor, Whole
from .service import DrivingSettings

MAX_ALTERNATIVES = 8

_Text = Annotated[str, Field(max_length=5000), AfterValidator(one_line)]


class CurrentSettings(SettingsSection):
    policy: Label = "nearest"
    posts: File | None = None

    @field_validator("policy")
    @classmethod
    def _runs_no_code(cls, policy: str) -> str:
        """Scenarios are passed between people, so none may name a Python file to run."""
        if policy in ("swarm", "current") or not re.fullmatch(r"[a-z-]+(\+[a-z-]+)?", policy):
            raise ValueError('should be a built-in central policy, such as "nearest+dmexclp".')
        return policy


class AlternativeEntry(SettingsSection):
    """Changes to the scenario's own settings."""

    name: Label
    current: CurrentSettings | None = None
    driving: DrivingSettings | None = None
    type_driving: dict[Label, DrivingSettings] = {}  # for types that have their own, by name
    period_speeds: dict[Label, SpeedFactor] = {}  # factors on the speeds of periods, by name


class CalibrationSettings(SettingsSection):
    log: Label
    verdict: Literal["good", "fair", "poor"]
    error: Amount
    tested_calls: Annotated[Whole, Field(ge=0)]
    fitted: tuple[Label, ...] = ()
    assumed: tuple[_Text, ...] = ()
    warnings: tuple[_Text, ...] = ()
    invented_stations: tuple[Label, ...] = ()
    mean_response_s: Interval | None = None
    checksums: dict[Label, str] = {}  # by section, as it was tested
    alternatives: Annotated[tuple[AlternativeEntry, ...], Field(max_length=MAX_ALTERNATIVES)] = ()
