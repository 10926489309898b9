"""Flags that say how to read a map, which `map` and `init` share."""

from __future__ import annotations

from typing import Annotated, Any

from ...core.errors import InputError
from .flags import flag_group, option

VehicleOption = Annotated[
    list[str] | None,
    option(
        "MEASURE=VALUE",
        "The ambulance's height_m, width_m, length_m or weight_t, such as height_m=3.1. "
        "Roads too small for it are left out. Repeatable.",
    ),
]


def parse_numbers(texts: list[str] | None, usage: str) -> dict[str, float]:
    """Parse the values of a flag that takes NAME=NUMBER."""
    numbers = {}
    for text in texts or []:
        name, _, number = text.partition("=")
        try:
            numbers[name.strip()] = float(number)
        except ValueError:
            raise InputError(f"{usage}, not {text!r}.") from None
    return numbers


def parse_vehicle(texts: list[str] | None) -> dict[str, float]:
    return parse_numbers(texts, "--vehicle takes MEASURE=VALUE, such as height_m=3.1")


def _centreline_keys(
    layer: Annotated[str | None, option("NAME", "The layer of roads, or * for all.")] = None,
    crs: Annotated[
        str | None, option("CODE", "The coordinate system, if the file states none.")
    ] = None,
    encoding: Annotated[str | None, option("NAME", "The text encoding, such as cp1252.")] = None,
    class_column: Annotated[
        str | None, option("NAME", "The column of road classes, or none.")
    ] = None,
    speed_column: Annotated[
        str | None, option("NAME", "The column of speed limits, or none.")
    ] = None,
    oneway_column: Annotated[
        str | None, option("NAME", "The column of one-way codes, or none.")
    ] = None,
    name_column: Annotated[
        str | None, option("NAME", "The column of street names, or none.")
    ] = None,
    speed_unit: Annotated[
        str | None, option("UNIT", "The speed column's unit: kmh or mph.")
    ] = None,
    class_value: Annotated[
        list[str] | None,
        option("VALUE=CLASS", "What a class means, such as 2=primary or 9=closed. Repeatable."),
    ] = None,
    oneway_value: Annotated[
        list[str] | None,
        option("VALUE=WAY", "What a one-way code means: both, forward, backward or closed."),
    ] = None,
    status_column: Annotated[
        str | None, option("NAME", "The column that tells streets from plans and streams, or none.")
    ] = None,
    status_value: Annotated[
        list[str] | None, option("VALUE=STATE", "What a status means: open or closed. Repeatable.")
    ] = None,
) -> dict[str, Any]:
    """The keys of `[map.centrelines]` that the flags set."""
    keys = {
        "status_column": status_column,
        "layer": layer,
        "class_column": class_column,
        "speed_column": speed_column,
        "oneway_column": oneway_column,
        "name_column": name_column,
        "speed_unit": speed_unit,
        "crs": crs,
        "encoding": encoding,
    }
    found: dict[str, Any] = {key: value for key, value in keys.items() if value is not None}
    for role, texts in (("class", class_value), ("oneway", oneway_value), ("status", status_value)):
        for text in texts or []:
            value, equals, meaning = text.rpartition("=")
            if not equals:
                raise InputError(f"--{role}-value takes VALUE=MEANING, not {text!r}.")
            found.setdefault(f"{role}_values", {})[value] = meaning.strip().lower()
    return found


with_centreline_flags = flag_group("centrelines", _centreline_keys)
