"""The keys that describe a service: its times, driving, unit types, crews and dispatch."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Self

from msgspec import structs
from pydantic import Field, StrictBool, field_validator, model_validator

from ...core.rules import ANY_AMBULANCE, Driving, Rules, Service, UnitType
from ...core.shifts import LONGEST_SHIFT_S
from ...core.wording import quoted
from ..tables.lists import SEPARATORS, parse_needs
from .kinds import (
    MAX_UNITS,
    Amount,
    ByPriority,
    Distribution,
    Duration,
    File,
    Interval,
    Label,
    Names,
    Needs,
    SettingsSection,
    Share,
    SpeedFactor,
    Spread,
    StageSettings,
    Weight,
    Whole,
    check_shares,
    over_priorities,
)

_RULES = Rules()
_NO_TIME = StageSettings(mean=(0, 0, 0))


def _fixed(time_s: float) -> tuple[Distribution, Distribution, Distribution]:
    return (Distribution(distribution="fixed", mean=time_s),) * 3


class ServiceSettings(SettingsSection):
    call_handling_s: StageSettings = _NO_TIME
    turnout_s: StageSettings = _NO_TIME
    road_turnout_s: StageSettings | None = None
    on_scene_s: ByPriority[Distribution] = _fixed(_RULES.service.on_scene_s)
    transport_share: ByPriority[Share] = (_RULES.service.transport_share,) * 3
    handover_s: ByPriority[Distribution] = _fixed(_RULES.service.handover_s)
    target_s: tuple[Interval, Interval, Interval] = _RULES.service.target_s
    deadline_s: tuple[Interval, Interval, Interval] = _RULES.service.deadline_s
    cancel_share: ByPriority[Share] = (0, 0, 0)
    cancel_delay_s: Distribution = Distribution(distribution="exponential", mean=120)
    elsewhere_share: ByPriority[Share] = (0, 0, 0)
    speciality_shares: dict[Label, ByPriority[Share]] = {}
    hospital_shares: dict[Label, ByPriority[Share]] = {}
    backup_shares: dict[Label, ByPriority[Share]] = {}

    @field_validator("speciality_shares", "hospital_shares", "backup_shares")
    @classmethod
    def _at_most_all(cls, shares: dict[str, tuple[float, ...]]) -> dict[str, tuple[float, ...]]:
        check_shares(shares.values())
        return shares

    def expected(self, priority_shares: Sequence[float]) -> Service:
        """What a policy may expect of a call. A plain time beside a stage is that of priority 1."""
        carried = [a * b for a, b in zip(priority_shares, self.transport_share, strict=True)]
        on_scene_s, on_scene_sd_s = _mixed(self.on_scene_s, priority_shares)
        handover_s, handover_sd_s = _mixed(self.handover_s, carried)
        return Service(
            call_handling_s=float(self.call_handling_s.mean[0]),
            turnout_s=float(self.turnout_s.mean[0]),
            on_scene_s=on_scene_s,
            transport_share=over_priorities(self.transport_share, priority_shares),
            handover_s=handover_s,
            on_scene_sd_s=on_scene_sd_s,
            handover_sd_s=handover_sd_s,
            target_s=self.target_s,
            deadline_s=self.deadline_s,
            call_handling=self.call_handling_s.stage_unless_plain(),
            turnout=self.turnout_s.stage_unless_plain(),
            road_turnout=self.road_turnout_s.stage() if self.road_turnout_s else None,
        )


def _mixed(times: Sequence[Distribution], shares: Sequence[float]) -> tuple[float, float]:
    """The mean and the standard deviation over all priorities."""
    if len(set(times)) == 1:
        return times[0].mean, times[0].spread_s
    mean_s = over_priorities([time.mean for time in times], shares)
    variances = [time.spread_s**2 + (time.mean - mean_s) ** 2 for time in times]
    return mean_s, math.sqrt(over_priorities(variances, shares))


class DrivingSettings(SettingsSection):
    response_speed: ByPriority[SpeedFactor] = _RULES.driving.response_speed
    transport_speed: ByPriority[SpeedFactor] = _RULES.driving.transport_speed
    relocation_speed: SpeedFactor = _RULES.driving.relocation_speed
    start_up_s: ByPriority[Duration] = _RULES.driving.start_up_s
    spread: ByPriority[Spread] = _RULES.driving.spread

    def over(self, usual: Driving) -> Driving:
        return structs.replace(usual, **{key: getattr(self, key) for key in self.model_fields_set})


class UnitTypeSettings(SettingsSection):
    name: Label
    also_serves: Names = ()
    stands_in_for: Names = ()
    transports: StrictBool = True
    repositions: StrictBool = True
    turnout_s: StageSettings | None = None
    driving: DrivingSettings | None = None
    count: Annotated[Whole, Field(ge=0, le=MAX_UNITS)] | None = None  # of `fleet.size`
    weights: File | None = None

    @field_validator("name")
    @classmethod
    def _can_be_listed(cls, name: str) -> str:
        if re.search(f"[{SEPARATORS}]", name) or parse_needs(name) != (name,):
            raise ValueError(f"{quoted(name)} would be misread in a list of needs. Rename it.")
        return name

    @model_validator(mode="after")
    def _ambulance_transports(self) -> Self:
        needs = {need.casefold() for need in (self.name, *self.also_serves)}
        if ANY_AMBULANCE in needs and not self.transports:
            raise ValueError(f"only a type that transports can serve {quoted(ANY_AMBULANCE)}.")
        return self

    def unit_type(self, driving: Driving) -> UnitType:
        return UnitType(
            self.name,
            self.also_serves,
            self.stands_in_for,
            self.transports,
            self.repositions,
            self.driving.over(driving) if self.driving else None,
            self.turnout_s.stage() if self.turnout_s else None,
        )


_InShift = Annotated[Duration, Field(le=LONGEST_SHIFT_S)]


class CrewsSettings(SettingsSection):
    break_s: _InShift = _RULES.crews.break_s
    break_after_s: _InShift = _RULES.crews.break_after_s
    wind_down_s: _InShift = _RULES.crews.wind_down_s
    most_relocations: Annotated[Whole, Field(ge=0, le=10**6)] | None = None
    most_away_s: Duration | None = None


class DispatchSettings(SettingsSection):
    weights: tuple[Weight, Weight, Weight] = _RULES.dispatch.weights
    ageing_s: Interval = _RULES.dispatch.ageing_s
    ageing_outranks_urgent: StrictBool = _RULES.dispatch.ageing_outranks_urgent
    switch_s: Duration = _RULES.dispatch.switch_s
    soon_s: Duration = _RULES.dispatch.soon_s
    cover_weight: Amount = _RULES.dispatch.cover_weight
    review_s: Interval = _RULES.dispatch.review_s
    steady_s: Duration = _RULES.dispatch.steady_s
    order_patience_s: Duration = _RULES.dispatch.order_patience_s
    needs: tuple[Needs, Needs, Needs] = ((), (), ())
    borrow_s: Duration = _RULES.dispatch.borrow_s
    stand_in_s: Duration = _RULES.dispatch.stand_in_s
    wave_units: ByPriority[Annotated[Whole, Field(ge=0, le=MAX_UNITS)]] | None = None
    wave_s: Interval = _RULES.dispatch.wave_s

    @field_validator("needs", mode="before")
    @classmethod
    def _one_for_all(cls, needs: object) -> object:
        if isinstance(needs, list | tuple) and len(needs) != 3:
            raise ValueError('takes one entry a priority, as in ["ALS;engine", "BLS", "BLS"].')
        return (needs,) * 3 if isinstance(needs, str) else needs

    @field_validator("weights")
    @classmethod
    def _urgent_first(cls, weights: tuple[int, ...]) -> tuple[int, ...]:
        if any(later > earlier for earlier, later in pairwise(weights)):
            raise ValueError("must not rise, since priority 1 is the most urgent.")
        return weights


class CallMixEntry(SettingsSection):
    """A share of the calls that name no needs, with the needs that they are given."""

    needs: Annotated[Needs, Field(min_length=1)]
    share: ByPriority[Share]
