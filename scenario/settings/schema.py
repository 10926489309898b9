"""Every key of the scenario file, with its default and range."""

from __future__ import annotations

from datetime import date, datetime
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import msgspec
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    StrictBool,
    Tag,
    ValidationInfo,
    field_validator,
    model_validator,
)

from ...core.calls import MAX_NAME_LENGTH
from ...core.graph import ROAD_CLASSES
from ...core.rules import Rules
from ...core.survival import CurveName
from ...core.wording import quoted, suggestion
from ...maps.vehicle import LARGEST_VEHICLE
from ...runtime.files import user_path
from ..city import City
from ..tables.local_time import find_zone, hours_covered
from ..tables.values import tidy_name

FORMAT_VERSION = 1
MAX_UNITS = 10_000
MAX_GENERATED_CALLS = 5_000_000
MAX_DURATION_S = 1e6

_RULES = Rules()


def _beside_scenario(path: Any, info: ValidationInfo) -> Path:
    if not isinstance(path, str | Path) or not str(path).strip() or "\0" in str(path):
        raise ValueError("should be the name of a file, in quotes.")
    folder: Path = (info.context or {}).get("folder", Path())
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


File = Annotated[Path, BeforeValidator(_beside_scenario)]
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


class SettingsSection(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    def _at_most_one_of(self, *keys: str) -> None:
        if sum(getattr(self, key) is not None for key in keys) > 1:
            raise ValueError(f"give {' or '.join(keys)}, not both.")


class VehicleSettings(SettingsSection):
    """What is not set is as a compiled map has it, or else as in a van."""

    height_m: Annotated[Number, Field(gt=0, le=LARGEST_VEHICLE.height_m)] | None = None
    width_m: Annotated[Number, Field(gt=0, le=LARGEST_VEHICLE.width_m)] | None = None
    length_m: Annotated[Number, Field(gt=0, le=LARGEST_VEHICLE.length_m)] | None = None
    weight_t: Annotated[Number, Field(gt=0, le=LARGEST_VEHICLE.weight_t)] | None = None


class CentrelineSettings(SettingsSection):
    layer: str | None = None
    crs: str | None = None
    encoding: str | None = None
    class_column: str | None = None
    speed_column: str | None = None
    oneway_column: str | None = None
    name_column: str | None = None
    speed_unit: Literal["kmh", "mph"] | None = None
    class_values: dict[str, str] = {}
    oneway_values: dict[str, Literal["both", "forward", "backward", "closed"]] = {}


class MapSettings(SettingsSection):
    source: Annotated[str, Field(min_length=1)] | None = None  # None only if a graph is given
    box: tuple[Number, Number, Number, Number] | None = None
    speeds_kmh: dict[RoadClass, Annotated[Number, Field(ge=1, le=300)]] = {}
    use_maxspeed: StrictBool | None = None  # a compiled map keeps its own setting
    max_snap_m: Annotated[Number, Field(gt=0, le=1e6)] = 1000.0
    vehicle: VehicleSettings = VehicleSettings()
    centrelines: CentrelineSettings = CentrelineSettings()

    @field_validator("source", mode="before")
    @classmethod
    def _accept_path(cls, source: Any) -> Any:
        return str(source) if isinstance(source, Path) else source


class PlaceEntry(SettingsSection):
    name: Label
    lat: Annotated[Number, Field(ge=-90, le=90)]
    lon: Annotated[Number, Field(ge=-180, le=180)]


# A file, or the places themselves. The tags keep pydantic's complaints to the form that was meant.
AS_FILE, AS_LIST = "as a file", "as a list"
Places = Annotated[
    Annotated[File, Tag(AS_FILE)] | Annotated[tuple[PlaceEntry, ...], Tag(AS_LIST)],
    Discriminator(lambda given: AS_LIST if isinstance(given, list | tuple) else AS_FILE),
]


class PlacesSettings(SettingsSection):
    stations: Places | None = None
    hospitals: Places | None = None


class FleetSettings(SettingsSection):
    file: File | None = None
    size: Annotated[Whole, Field(ge=1, le=MAX_UNITS)] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self._at_most_one_of("file", "size")
        return self


class DemandSettings(SettingsSection):
    weights: File | None = None
    history: File | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self._at_most_one_of("weights", "history")
        return self


class CallsSettings(SettingsSection):
    file: File | None = None
    per_day: Annotated[Number, Field(ge=0.01, le=1e6)] | None = None
    count: Annotated[Whole, Field(ge=1, le=MAX_GENERATED_CALLS)] = 1000
    seed: Annotated[Whole, Field(ge=0)] = 0
    priority_shares: tuple[Amount, Amount, Amount] | None = None
    start: datetime = datetime(2024, 1, 1, 8)  # a Monday

    @field_validator("priority_shares")
    @classmethod
    def _some_share(cls, shares: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if shares is not None and not any(shares):
            raise ValueError("at least one share must be above 0.")
        return shares

    @field_validator("start", mode="before")
    @classmethod
    def _not_a_number(cls, start: Any) -> Any:
        if not isinstance(start, date | str):
            raise ValueError("should be a date and time such as 2024-01-01T08:00:00.")
        return start

    @field_validator("start")
    @classmethod
    def _plausible_year(cls, start: datetime) -> datetime:
        if not 1971 <= start.year <= 2200:
            raise ValueError("should be between the years 1971 and 2200.")
        return start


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


class ServiceSettings(SettingsSection):
    call_handling_s: Duration = _RULES.service.call_handling_s
    turnout_s: Duration = _RULES.service.turnout_s
    on_scene_s: Distribution = Distribution.model_validate(_RULES.service.on_scene_s)
    transport_share: Share = _RULES.service.transport_share
    handover_s: Distribution = Distribution.model_validate(_RULES.service.handover_s)
    target_s: tuple[Interval, Interval, Interval] = _RULES.service.target_s
    deadline_s: tuple[Interval, Interval, Interval] = _RULES.service.deadline_s


class DispatchSettings(SettingsSection):
    weights: tuple[Weight, Weight, Weight] = _RULES.dispatch.weights
    ageing_s: Interval = _RULES.dispatch.ageing_s
    switch_s: Duration = _RULES.dispatch.switch_s
    soon_s: Duration = _RULES.dispatch.soon_s
    cover_weight: Amount = _RULES.dispatch.cover_weight
    review_s: Interval = _RULES.dispatch.review_s
    steady_s: Duration = _RULES.dispatch.steady_s

    @field_validator("weights")
    @classmethod
    def _urgent_first(cls, weights: tuple[int, ...]) -> tuple[int, ...]:
        if any(later > earlier for earlier, later in pairwise(weights)):
            raise ValueError("must not rise, since priority 1 is the most urgent.")
        return weights


class PositioningSettings(SettingsSection):
    enabled: StrictBool = _RULES.positioning.enabled
    jumps: StrictBool = _RULES.positioning.jumps
    driving_price: Amount = _RULES.positioning.driving_price
    announce_s: Interval = _RULES.positioning.announce_s
    posts: Literal["anywhere", "stations"] | Path = "anywhere"

    @field_validator("posts", mode="before")
    @classmethod
    def _word_or_file(cls, posts: Any, info: ValidationInfo) -> Any:
        if posts in ("anywhere", "stations"):
            return posts
        path = _beside_scenario(posts, info)
        if not path.suffix and not path.exists():
            raise ValueError(f'should be "anywhere", "stations" or a file, not {quoted(posts)}.')
        return path


def check_survival_table(table: tuple[tuple[float, float], ...]) -> None:
    if len(table) < 2:
        raise ValueError("a survival table needs at least two rows of seconds and chance.")
    if not all(time_s >= 0 and 0 <= chance <= 1 for time_s, chance in table):
        raise ValueError("seconds must be at least 0, and chances between 0 and 1.")
    for (before_s, chance_before), (time_s, chance) in pairwise(table):
        if time_s <= before_s:
            raise ValueError(f"times must rise, but {time_s:g} s follows {before_s:g} s.")
        if chance > chance_before:
            raise ValueError(f"the chance of survival must never rise, but does at {time_s:g} s.")


class SurvivalSettings(SettingsSection):
    curve: CurveName = _RULES.survival.curve
    zero_at_s: Interval = _RULES.survival.zero_at_s
    step_at_s: Interval = _RULES.survival.step_at_s
    table: tuple[tuple[Number, Number], ...] | None = None
    file: File | None = None

    @model_validator(mode="before")
    @classmethod
    def _table_implies_curve(cls, keys: Any) -> Any:
        has_table = isinstance(keys, dict) and (keys.get("table") or keys.get("file"))
        return {"curve": "table", **keys} if has_table else keys

    @model_validator(mode="after")
    def _table_fits_curve(self) -> Self:
        self._at_most_one_of("table", "file")
        if (self.curve == "table") != (self.table is not None or self.file is not None):
            raise ValueError('curve = "table" and the key table or file go together.')
        if self.table is not None:
            check_survival_table(self.table)
        return self


class SwarmSettings(SettingsSection):
    speed: Annotated[Number, Field(gt=0, le=1e5)] = City.swarm_speed
    calls: Annotated[Whole, Field(ge=1)] | None = City.swarm_calls


class PeriodSettings(SettingsSection):
    name: Label
    days: TextOrList | None = None
    hours: TextOrList | None = None
    speed_factors: dict[RoadClass, SpeedFactor] = {}
    demand_factor: Annotated[Number, Field(ge=0.001, le=1000)] = 1.0
    weights: File | None = None

    @field_validator("speed_factors", mode="before")
    @classmethod
    def _one_for_all_roads(cls, factors: Any) -> Any:
        return dict.fromkeys(ROAD_CLASSES, factors) if isinstance(factors, int | float) else factors

    @field_validator("speed_factors")
    @classmethod
    def _no_links(cls, factors: dict[str, float]) -> dict[str, float]:
        if any(name.endswith("_link") for name in factors):
            raise ValueError("a _link road takes the factor of its parent class; name that.")
        return factors

    @model_validator(mode="after")
    def _times_parse(self) -> Self:
        self.hours_of_week()
        return self

    def hours_of_week(self) -> set[int] | None:
        """None for a period that takes whichever hours the others leave."""
        if self.days is None and self.hours is None:
            return None
        return hours_covered(days=self.days or "mon-sun", hours=self.hours or "0-24")


class Settings(SettingsSection):
    version: Annotated[Whole, Field(ge=1, le=FORMAT_VERSION)] = FORMAT_VERSION
    name: Label = "City"
    timezone: str = "UTC"
    map: MapSettings = MapSettings()
    places: PlacesSettings = PlacesSettings()
    fleet: FleetSettings = FleetSettings()
    demand: DemandSettings = DemandSettings()
    calls: CallsSettings = CallsSettings()
    service: ServiceSettings = ServiceSettings()
    dispatch: DispatchSettings = DispatchSettings()
    positioning: PositioningSettings = PositioningSettings()
    survival: SurvivalSettings = SurvivalSettings()
    swarm: SwarmSettings = SwarmSettings()
    periods: tuple[PeriodSettings, ...] = ()

    def rules(self, survival_table: tuple[tuple[float, float], ...]) -> Rules:
        """Each field of the rules takes the key of the same name."""
        keys = self.model_dump(include=set(Rules.__struct_fields__))
        for name, value in self.service:
            if isinstance(value, Distribution):
                keys["service"][name] = value.mean
                keys["service"][f"{name.removesuffix('_s')}_sd_s"] = value.spread_s
        keys["survival"]["table"] = survival_table
        return msgspec.convert(keys, Rules)

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        return find_zone(name).key

    @field_validator("periods")
    @classmethod
    def _share_out_the_week(cls, periods: tuple[PeriodSettings, ...]) -> tuple[PeriodSettings, ...]:
        """Adds a period for the hours that are left over, unless the file has one."""
        owners: dict[int, str] = {}
        for period in periods:
            for hour in period.hours_of_week() or ():
                if owners.setdefault(hour, period.name) != period.name:
                    raise ValueError(f"{quoted(owners[hour])} and {quoted(period.name)} overlap.")
        takers = [period.name for period in periods if period.hours_of_week() is None]
        if len(takers) > (len(owners) < 7 * 24):
            raise ValueError(f"no hours are left for {quoted(takers[-1])}; give it days or hours.")
        if periods and not takers and len(owners) < 7 * 24:
            periods = (*periods, PeriodSettings(name="other hours"))
        if len({period.name for period in periods}) < len(periods):
            raise ValueError("each period needs a name of its own.")
        return periods
