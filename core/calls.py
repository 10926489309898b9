"""An emergency call."""

from __future__ import annotations

from typing import Annotated

from msgspec import Meta, Struct

from .aliases import keep_old_names

MAX_NAME_LENGTH = 128
MAX_NEEDS = 100

# A request's id is longer than its call's.
Name = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_LENGTH + 32)]
Count = Annotated[int, Meta(ge=0, le=2**53)]
Vertex = Annotated[int, Meta(ge=0, lt=2**31)]
Seconds = Annotated[float, Meta(ge=-1e11, le=1e11)]  # the bounds keep out NaN
Duration = Annotated[float, Meta(ge=0, le=1e9)]
Priority = Annotated[int, Meta(ge=1, le=3)]
Latitude = Annotated[float, Meta(ge=-90, le=90)]
Longitude = Annotated[float, Meta(ge=-180, le=180)]


class SimulatedOutcome(Struct, frozen=True, array_like=True, omit_defaults=True):
    """How a simulated call will really go. Only a simulated vehicle may read it, never a policy."""

    on_scene_s: Duration
    handover_s: Duration | None  # None: the patient is not taken to hospital
    handling_s: Duration | None = None  # from receipt until dispatch; None: the rules' mean
    cancelled_after_s: Duration | None = None  # from receipt, unless a unit has come by then
    luck: Count = 0  # with the call's id, it seeds the turnout and the drives
    speciality: Name | None = None  # that the hospital must have
    hospital: Name | None = None  # where the patient goes, if it can take them
    hospital_rank: Count = 0  # or else past this many nearer ones
    backup: Name | None = None  # a need that the first crew asks for once it is there
    stays: bool = False  # a first responder's: it leaves when an ambulance has come


class Call(Struct, frozen=True, array_like=True, omit_defaults=True):
    id: Name
    received_s: Seconds
    lat: Latitude
    lon: Longitude
    vertex: Vertex
    priority: Priority  # 1 is the most urgent
    care: SimulatedOutcome
    revision: Count = 0  # rises when the priority or the needs change; the higher one wins
    needs: Annotated[tuple[Name, ...], Meta(max_length=MAX_NEEDS)] = ()  # none: by its priority
    useful_until_s: Seconds | None = None  # only of a request for a unit to go first
    asked: tuple[Name, Seconds] | None = None  # only of a request for backup: by which unit, when
    is_scored: bool = True  # False: it occupies units, but counts in no figure of calls


keep_old_names(__name__)
