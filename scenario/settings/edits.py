"""The entries that add to the map and the tables, or change them."""

from __future__ import annotations

from typing import Annotated, Self

from pydantic import Field, model_validator

from .kinds import Box, DateTime, Duration, Label, Names, SettingsSection


class HospitalEntry(SettingsSection):
    name: Label
    specialities: Names | None = None
    handover_s: Duration | None = None


class NoticeEntry(SettingsSection):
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
