"""The JSON that only a broker takes and gives. `viewer.views` has the calls, units and board."""

from __future__ import annotations

from typing import Annotated, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

from ..core.calls import MAX_NAME_LENGTH, MAX_NEEDS, Latitude, Longitude, Name, Priority, Seconds
from ..core.wording import CONTROLS
from ..viewer.views import Box
from ..wire.messages import MAX_ADDRESS_LENGTH, MAX_NOTES_LENGTH

# No control characters, and something that a URL's path can hold.
CallId = Annotated[
    str,
    Meta(min_length=1, max_length=MAX_NAME_LENGTH, pattern=rf"^(?!\.\.?$)(?![\s\S]*[{CONTROLS}])"),
]
StreetAddress = Annotated[str, Meta(max_length=MAX_ADDRESS_LENGTH)]
Notes = Annotated[str, Meta(max_length=MAX_NOTES_LENGTH)]
Needs = Annotated[tuple[Name, ...], Meta(min_length=1, max_length=MAX_NEEDS)]
CareTime = Annotated[float, Meta(ge=0, le=1e6)]


class NewCall(Struct, forbid_unknown_fields=True):
    """A client may send the same `id` again, to retry or to correct the call. Priority 1 is the
    most urgent. Only simulated vehicles heed `on_scene_s` and `handover_s` (null: no transport)."""

    lat: Latitude
    lon: Longitude
    priority: Priority = 1
    id: CallId | None = None
    on_scene_s: CareTime | UnsetType = UNSET
    handover_s: CareTime | UnsetType | None = UNSET
    needs: Annotated[tuple[Name, ...], Meta(max_length=MAX_NEEDS)] = ()
    address: StreetAddress = ""
    notes: Notes = ""


class PriorityChange(Struct, forbid_unknown_fields=True):
    """What is left out stays as it is. `lat` and `lon` move the call. `needs` take the place of
    those that a new priority would bring."""

    priority: Priority | UnsetType = UNSET
    needs: Needs | UnsetType = UNSET
    lat: Latitude | UnsetType = UNSET
    lon: Longitude | UnsetType = UNSET
    address: StreetAddress | UnsetType = UNSET


class NewNote(Struct, forbid_unknown_fields=True):
    """With an `id`, a note that is sent twice is added once."""

    text: Notes
    id: CallId | None = None


class WrongArrival(Struct, forbid_unknown_fields=True):
    """With its order's `arrived_s`, a late retry cannot undo a true arrival that came since."""

    unit: Name
    arrived_s: Seconds | None = None


class NeedsChange(Struct, forbid_unknown_fields=True):
    """All of the call's needs, met or not."""

    needs: Needs


class DetailsChange(Struct, forbid_unknown_fields=True):
    """What is left out stays as it is. `notes` replaces only those that the call came with."""

    address: StreetAddress | UnsetType = UNSET
    notes: Notes | UnsetType = UNSET


class UnitChoice(Struct, forbid_unknown_fields=True):
    """A null `unit` hands the call back. With no `need`, the unit takes the one that fits it."""

    unit: Name | None
    need: Name | None = None


class NewPost(Struct, forbid_unknown_fields=True):
    lat: Latitude
    lon: Longitude


class UnitChange(Struct, forbid_unknown_fields=True):
    """`post` is a station's name, a position, or null to release it. `hospital` is for its
    present patient. What is left out stays."""

    out_of_service: bool | UnsetType = UNSET
    post: Name | NewPost | UnsetType | None = UNSET
    hospital: Name | UnsetType = UNSET


class Explanation(Struct):
    lines: list[str]


class AuctionView(Struct):
    """One auction of a call, told by the unit that hosted it."""

    call: str
    host: str
    time_s: float
    outcome: str
    unit: str | None
    considered: int


class NoticeTimes(Struct, forbid_unknown_fields=True, kw_only=True):
    start_s: Seconds | None = None
    end_s: Seconds | None = None
    for_s: Annotated[float, Meta(gt=0, le=1e8)] | None = None


class NewClosure(NoticeTimes, kw_only=True):
    """A `street`, a `box` (west, south, east, north), or the part of the street in the box.

    With no `end_s` or `for_s`, it lasts 12 hours. It replaces any closure with its `id`."""

    id: CallId | None = None
    street: Annotated[str, Meta(min_length=1, max_length=300)] | None = None
    box: Box | None = None


class NewDiversion(NoticeTimes, kw_only=True):
    """With no `end_s` or `for_s`, it lasts 12 hours."""

    hospital: Name


class NamedPlace(Struct):
    name: str
    lat: float
    lon: float


class ServiceView(Struct):
    """`usual_needs` and `target_s` have an item for each priority."""

    needs: list[str]
    usual_needs: list[list[str]]
    target_s: list[float]
    hospitals: list[NamedPlace]
    stations: list[NamedPlace]


class Health(Struct):
    status: Literal["ok"] = "ok"


class Error(Struct):
    error: str
