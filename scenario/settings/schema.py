"""Every key of the scenario file, with its default and range."""

from __future__ import annotations

from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Discriminator,
    Field,
    PrivateAttr,
    StrictBool,
    Tag,
    ValidationInfo,
    field_validator,
    model_validator,
)

from ...core.graph import ROAD_CLASSES
from ...core.rules import Rules
from ...core.survival import CurveName
from ...core.wording import quoted
from ...maps.centreline_columns import CentrelineOptions
from ...maps.vehicle import LARGEST_VEHICLE
from ..city import City
from ..tables.local_time import find_zone, hours_covered
from .calibration import CalibrationSettings, CurrentSettings
from .edits import (
    ClosureEntry,
    DemandChange,
    DemandFactor,
    DiversionEntry,
    HospitalEntry,
    StationEntry,
    UnitsEntry,
)
from .kinds import MAX_UNITS as MAX_UNITS
from .kinds import (
    Amount,
    DateTime,
    Duration,
    File,
    Interval,
    Label,
    Latitude,
    Longitude,
    Number,
    RoadClass,
    SettingsSection,
    SpeedFactor,
    TextOrList,
    Whole,
    beside_scenario,
    check_shares,
)
from .service import (
    CallMixEntry,
    CrewsSettings,
    DispatchSettings,
    DrivingSettings,
    ServiceSettings,
    UnitTypeSettings,
)

FORMAT_VERSION = 1
MAX_GENERATED_CALLS = 5_000_000
MAX_UNIT_TYPES = 16

_RULES = Rules()


class VehicleSettings(SettingsSection):
    """What is not set is as a compiled map has it, or else as in a van."""

    height_m: Annotated[Number, Field(gt=0, le=LARGEST_VEHICLE.height_m)] | None = None
    width_m: Annotated[Number, Field(gt=0, le=LARGEST_VEHICLE.width_m)] | None = None
    length_m: Annotated[Number, Field(gt=0, le=LARGEST_VEHICLE.length_m)] | None = None
    weight_t: Annotated[Number, Field(gt=0, le=LARGEST_VEHICLE.weight_t)] | None = None


class MapSettings(SettingsSection):
    source: Annotated[str, Field(min_length=1)] | None = None  # None only if a graph is given
    box: tuple[Number, Number, Number, Number] | None = None
    speeds_kmh: dict[RoadClass, Annotated[Number, Field(ge=1, le=300)]] = {}
    use_maxspeed: StrictBool | None = None  # a compiled map keeps its own setting
    max_snap_m: Annotated[Number, Field(gt=0, le=1e6)] = 1000.0
    vehicle: VehicleSettings = VehicleSettings()
    centrelines: CentrelineOptions = CentrelineOptions()

    @field_validator("source", mode="before")
    @classmethod
    def _accept_path(cls, source: Any) -> Any:
        return str(source) if isinstance(source, Path) else source


class PlaceEntry(SettingsSection):
    name: Label
    lat: Latitude
    lon: Longitude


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
    sample: File | None = None
    scale: Annotated[DemandFactor, Field(gt=0)] = 1.0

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
    start: DateTime = datetime(2024, 1, 1, 8)  # a Monday
    mix: tuple[CallMixEntry, ...] = ()

    @field_validator("priority_shares")
    @classmethod
    def _some_share(cls, shares: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if shares is not None and not any(shares):
            raise ValueError("at least one share must be above 0.")
        return shares

    @field_validator("mix")
    @classmethod
    def _at_most_all(cls, mix: tuple[CallMixEntry, ...]) -> tuple[CallMixEntry, ...]:
        check_shares(entry.share for entry in mix)
        return mix


class PositioningSettings(SettingsSection):
    enabled: StrictBool = _RULES.positioning.enabled
    jumps: StrictBool = _RULES.positioning.jumps
    driving_price: Amount = _RULES.positioning.driving_price
    move_fee_s: Amount = _RULES.positioning.move_fee_s
    announce_s: Interval = _RULES.positioning.announce_s
    post_patience_s: Duration = _RULES.positioning.post_patience_s
    posts: Literal["anywhere", "stations"] | Path = "anywhere"

    @field_validator("posts", mode="before")
    @classmethod
    def _word_or_file(cls, posts: Any, info: ValidationInfo) -> Any:
        if posts in ("anywhere", "stations"):
            return posts
        path = beside_scenario(posts, info)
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
    extends: str | None = None  # like `unset`, it is acted on and dropped as the file is read
    unset: tuple[str, ...] = ()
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
    driving: DrivingSettings = DrivingSettings()
    crews: CrewsSettings = CrewsSettings()
    current: CurrentSettings = CurrentSettings()
    calibration: CalibrationSettings | None = None
    unit_types: tuple[UnitTypeSettings, ...] = ()
    hospitals: tuple[HospitalEntry, ...] = ()
    closures: tuple[ClosureEntry, ...] = ()
    diversions: tuple[DiversionEntry, ...] = ()
    stations: tuple[StationEntry, ...] = ()
    units: tuple[UnitsEntry, ...] = ()
    demand_changes: tuple[DemandChange, ...] = ()

    _base: Settings | None = PrivateAttr(None)
    _path: Path | None = PrivateAttr(None)

    @property
    def base(self) -> Settings | None:
        """The scenario that this one is a variant of."""
        return self._base

    @property
    def invented_stations(self) -> tuple[str, ...]:
        """The names of those that a calibration made up."""
        return self.calibration.invented_stations if self.calibration else ()

    @property
    def files(self) -> tuple[Path, ...]:
        """The file that it was read from, and then those that it extends."""
        return (*filter(None, [self._path]), *(self._base.files if self._base else ()))

    def as_variant_of(self, base: Settings) -> Settings:
        variant = self.model_copy()
        variant._base = base
        return variant

    def as_read_from(self, path: Path) -> Settings:
        read = self.model_copy()
        read._path = path
        return read

    @field_validator("unit_types")
    @classmethod
    def _distinct_types(cls, kinds: tuple[UnitTypeSettings, ...]) -> tuple[UnitTypeSettings, ...]:
        if len(kinds) > MAX_UNIT_TYPES:
            raise ValueError(f"there may be at most {MAX_UNIT_TYPES} types.")
        if len({kind.name.casefold() for kind in kinds}) < len(kinds):
            raise ValueError("each type needs a name of its own.")
        return kinds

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
