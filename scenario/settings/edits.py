"""The entries that add to the map and the tables, or change them."""

from __future__ import annotations

from typing import Annotated, Self

from pydantic import Field, PrivateAttr, StrictBool, field_validator, model_validator

from ..tables.shift_text import parse_shifts
from .kinds import (
    MAX_UNITS,
    Box,
    DateTime,
    Duration,
    Label,
    Latitude,
    Longitude,
    Names,
    Number,
    SettingsSection,
    Whole,
)

MAX_DEMAND_FACTOR = 20

DemandFactor = Annotated[Number, Field(ge=0, le=MAX_DEMAND_FACTOR)]


class EditEntry(SettingsSection):
    """A variant's entries are added to those of the scenario that it extends."""

    _key: str = PrivateAttr("")
    _depth: int = PrivateAttr(0)

    def place_in_file(self, key: str, depth: int) -> None:
        self._key, self._depth = key, depth

    @property
    def key(self) -> str:
        """The entry's name in an error, such as `stations[2]`."""
        return self._key

    @property
    def depth(self) -> int:
        """How many scenarios lie below the one that has this entry."""
        return self._depth

    def _both_or_neither(self, *keys: str) -> None:
        if len({getattr(self, key) is None for key in keys}) > 1:
            raise ValueError(f"{' and '.join(keys)} go together.")


class PlaceEdit(EditEntry):
    """An entry with a position adds the place, or moves it."""

    name: Label
    lat: Latitude | None = None
    lon: Longitude | None = None
    closed: StrictBool = False

    @model_validator(mode="after")
    def _one_change(self) -> Self:
        self._both_or_neither("lat", "lon")
        if self.closed and self.lat is not None:
            raise ValueError("a place that is closed takes no lat and lon.")
        return self


class HospitalEntry(PlaceEdit):
    specialities: Names | None = None
    handover_s: Duration | None = None


class StationEntry(PlaceEdit):
    units_to: Label | None = None  # a station, or "nearest" or "none"

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not self.closed and (self.lat is None or self.units_to):
            raise ValueError("give lat and lon, or else closed = true with any units_to.")
        return self


class UnitsEntry(EditEntry):
    """It adds units, removes them, or changes the one that it names."""

    name: Label | None = None
    add: Annotated[Whole, Field(ge=1, le=MAX_UNITS)] | None = None
    remove: StrictBool | Annotated[Whole, Field(ge=1, le=MAX_UNITS)] = False
    station: Label | None = None
    type: Label | None = None
    shifts: str | None = None

    @field_validator("remove", mode="before")
    @classmethod
    def _true_or_a_number(cls, remove: object) -> object:
        if not (isinstance(remove, bool) or (isinstance(remove, int) and 1 <= remove <= MAX_UNITS)):
            raise ValueError("should be true, or a number of units.")
        return remove

    @field_validator("shifts")
    @classmethod
    def _shifts_parse(cls, shifts: str | None) -> str | None:
        parse_shifts(shifts or "")
        return shifts

    @model_validator(mode="after")
    def _one_change(self) -> Self:
        if self.add and self.remove:
            raise ValueError("give add or remove, not both.")
        if self.remove and self.shifts is not None:
            raise ValueError("units to remove are chosen by name, station and type, not by shifts.")
        changes = (self.station, self.type, self.shifts) != (None, None, None)
        if not (self.add or self.remove or (self.name and changes)):
            raise ValueError("give add, remove, or a name with its new station, type or shifts.")
        return self


class DemandChange(EditEntry):
    """Scales the demand in a box, in a circle, or else everywhere."""

    factor: DemandFactor
    box: Box | None = None
    lat: Latitude | None = None
    lon: Longitude | None = None
    radius_m: Annotated[Number, Field(gt=0, le=1e6)] | None = None

    @model_validator(mode="after")
    def _one_area(self) -> Self:
        self._both_or_neither("lat", "lon", "radius_m")
        self._at_most_one_of("box", "radius_m")
        return self


class NoticeEntry(EditEntry):
    start: DateTime | None = None
    end: DateTime | None = None


class ClosureEntry(NoticeEntry):
    street: Annotated[str, Field(min_length=1, max_length=300)] | None = None
    box: Box | None = None

    @model_validator(mode="after")
    def _names_roads(self) -> Self:
        if self.street is None and self.box is None:
            raise ValueError("a closure needs a street or a box.")
        return self


class DiversionEntry(NoticeEntry):
    hospital: Label
