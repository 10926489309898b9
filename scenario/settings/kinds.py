"""The kinds of value that a scenario's keys take."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from datetime import date, datetime
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    model_validator,
)

from ...core.calls import MAX_NAME_LENGTH
from ...core.graph import ROAD_CLASSES
from ...core.rules import Stage
from ...core.wording import quoted, suggestion
from ...runtime.files import user_path
from ..closures import check_box
from ..tables.lists import parse_needs, split_list
from ..tables.values import tidy_name

MAX_UNITS = 10_000
MAX_DURATION_S = 1e6
MAX_SPREAD = 2.0

_Value = TypeVar("_Value")


def beside_scenario(path: Any, info: ValidationInfo) -> Path:
    if not isinstance(path, str | Path) or not str(path).strip() or "\0" in str(path):
        raise ValueError("should be the name of a file, in quotes.")
    folder: Path = (info.context or {}).get("folder", Path())
    if isinstance(path, Path) and path.is_absolute():
        return path
    written = folder / user_path(path)
    return written if written.exists() else folder / str(path).replace("\\", "/")


def _road_class(name: str) -> str:
    if name.removesuffix("_link") not in ROAD_CLASSES:
        raise ValueError(f"{quoted(name)} is not a road class. {suggestion(name, ROAD_CLASSES)}")
    return name


def _tidied(name: Any) -> Any:
    return tidy_name(name) if isinstance(name, str) else name


def _as_one_text(value: Any) -> Any:
    is_texts = isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
    return ",".join(value) if is_texts else value


def _for_each_priority(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else (value,) * 3


def _as_names(value: Any) -> Any:
    return split_list(value) if isinstance(value, str) else value


def _as_needs(value: Any) -> Any:
    if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
        value = ";".join(value)
    return parse_needs(value) if isinstance(value, str) else value


def _not_a_number(moment: Any) -> Any:
    if not isinstance(moment, date | str) or str(moment).strip().lstrip("+-").isdecimal():
        raise ValueError("should be a date and time such as 2024-01-01T08:00:00.")
    return moment


def _plausible_year(moment: datetime) -> datetime:
    if not 1971 <= moment.year <= 2200:
        raise ValueError("should be between the years 1971 and 2200.")
    return moment


File = Annotated[Path, BeforeValidator(beside_scenario)]
Label = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH), BeforeValidator(_tidied)]
Number = Annotated[float, Field(strict=True)]
Whole = Annotated[int, Field(strict=True)]
Amount = Annotated[Number, Field(ge=0, le=1e6)]
Share = Annotated[Number, Field(ge=0, le=1)]
Duration = Annotated[Number, Field(ge=0, le=MAX_DURATION_S)]
Interval = Annotated[Number, Field(ge=1, le=1e9)]
Weight = Annotated[Whole, Field(ge=1, le=10_000)]
SpeedFactor = Annotated[Number, Field(ge=0.05, le=10)]
RoadClass = Annotated[str, AfterValidator(_road_class)]
TextOrList = Annotated[str, BeforeValidator(_as_one_text)]
Spread = Annotated[Number, Field(ge=0, le=MAX_SPREAD)]
Latitude = Annotated[Number, Field(ge=-90, le=90)]
Longitude = Annotated[Number, Field(ge=-180, le=180)]
Box = Annotated[tuple[Number, Number, Number, Number], AfterValidator(check_box)]
DateTime = Annotated[datetime, BeforeValidator(_not_a_number), AfterValidator(_plausible_year)]
Names = Annotated[tuple[Label, ...], BeforeValidator(_as_names)]
Needs = Annotated[tuple[Label, ...], BeforeValidator(_as_needs)]
# One value, or a list of three for priorities 1 to 3.
ByPriority = Annotated[tuple[_Value, _Value, _Value], BeforeValidator(_for_each_priority)]


def over_priorities(values: Sequence[float], shares: Sequence[float]) -> float:
    """The mean for a call of any priority."""
    if len(set(values)) == 1 or not any(shares):
        return values[0]
    return sum(value * share for value, share in zip(values, shares, strict=True)) / sum(shares)


def check_shares(shares: Iterable[Sequence[float]]) -> None:
    """Each entry has a share for each priority, and no priority's shares may add up to over 1."""
    if (total := max(map(sum, zip(*shares, strict=True)), default=0)) > 1.001:
        raise ValueError(f"the shares add up to {total:g}, which is more than 1.")


class SettingsSection(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def _at_most_one_of(self, *keys: str) -> None:
        if sum(getattr(self, key) is not None for key in keys) > 1:
            raise ValueError(f"give {' or '.join(keys)}, not both.")


class Distribution(SettingsSection):
    """A length of time. A bare number in the file is a fixed one."""

    distribution: Literal["fixed", "exponential", "gamma", "lognormal"]
    mean: Duration
    sd: Annotated[Number, Field(ge=0.001, le=MAX_DURATION_S)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_number(cls, value: Any) -> Any:
        is_table = isinstance(value, dict | Distribution)
        return value if is_table else {"distribution": "fixed", "mean": value}

    @model_validator(mode="after")
    def _has_its_parameters(self) -> Self:
        takes_sd = self.distribution in ("gamma", "lognormal")
        if takes_sd and (self.sd is None or self.mean < 1):
            raise ValueError(f"{self.distribution} needs an sd, and a mean of at least 1.")
        if not takes_sd and self.sd is not None:
            raise ValueError(f"{self.distribution} takes no sd; gamma and lognormal do.")
        return self

    @property
    def spread_s(self) -> float:
        """The standard deviation."""
        return self.mean if self.distribution == "exponential" else self.sd or 0.0


class StageSettings(SettingsSection):
    """A log-normal time with a mean for each priority. Bare numbers are fixed times."""

    distribution: Literal["lognormal"] = "lognormal"
    mean: ByPriority[Duration]
    spread: Spread | None = None  # the standard deviation of its logarithm
    sd: Duration | None = None  # or else its own, at priority 1

    @model_validator(mode="before")
    @classmethod
    def _from_numbers(cls, value: Any) -> Any:
        return value if isinstance(value, dict | StageSettings) else {"mean": value}

    @model_validator(mode="after")
    def _one_spread(self) -> Self:
        self._at_most_one_of("spread", "sd")
        if self.sd and (len(set(self.mean)) > 1 or self.sd > 7 * self.mean[0]):
            raise ValueError("sd needs one mean, of at least a seventh of it. Or give spread.")
        return self

    def stage(self) -> Stage:
        from_sd = math.sqrt(math.log1p((self.sd / self.mean[0]) ** 2)) if self.sd else 0.0
        return Stage(self.mean, self.spread or from_sd)

    def stage_unless_plain(self) -> Stage | None:
        """None for one fixed time."""
        stage = self.stage()
        return stage if stage.spread or len(set(self.mean)) > 1 else None
