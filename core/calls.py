"""An emergency call."""

from __future__ import annotations

from typing import Annotated

from msgspec import Meta, Struct

MAX_NAME_LENGTH = 128

Name = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_LENGTH)]
Count = Annotated[int, Meta(ge=0, le=2**53)]
Vertex = Annotated[int, Meta(ge=0, lt=2**31)]
Seconds = Annotated[float, Meta(ge=-1e11, le=1e11)]  # the bounds keep out NaN
Duration = Annotated[float, Meta(ge=0, le=1e9)]
Priority = Annotated[int, Meta(ge=1, le=3)]
Latitude = Annotated[float, Meta(ge=-90, le=90)]
Longitude = Annotated[float, Meta(ge=-180, le=180)]


class Care(Struct, frozen=True, array_like=True):
    """How a call will really go. Only a simulated vehicle may read it, never a policy."""

    on_scene_s: Duration
    handover_s: Duration | None  # None: the patient is not taken to hospital


class Call(Struct, frozen=True, array_like=True):
    id: Name
    received_s: Seconds
    lat: Latitude
    lon: Longitude
    vertex: Vertex
    priority: Priority  # 1 is the most urgent
    care: Care
    revision: Count = 0  # rises when the priority changes; the higher one wins
