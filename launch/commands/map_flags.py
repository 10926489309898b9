"""Flags that say how to read a map, which `map` and `init` share."""

from __future__ import annotations

from typing import Annotated, Any

import typer

from ...core.errors import InputError

_PANEL = "Road centrelines in a GIS file"


def _option(metavar: str, help_text: str) -> Any:
    return typer.Option(metavar=metavar, help=help_text, rich_help_panel=_PANEL)


VehicleOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="MEASURE=VALUE",
        help="The ambulance's height_m, width_m, length_m or weight_t, such as height_m=3.1. "
        "Roads too small for it are left out. Repeatable.",
    ),
]
Layer = Annotated[str | None, _option("NAME", "The layer of roads, or * for all.")]
Crs = Annotated[str | None, _option("CODE", "The coordinate system, if the file states none.")]
Encoding = Annotated[str | None, _option("NAME", "The text encoding, such as cp1252.")]
ClassColumn = Annotated[str | None, _option("NAME", "The column of road classes, or none.")]
SpeedColumn = Annotated[str | None, _option("NAME", "The column of speed limits, or none.")]
OnewayColumn = Annotated[str | None, _option("NAME", "The column of one-way codes, or none.")]
StatusColumn = Annotated[
    str | None, _option("NAME", "The column that tells streets from plans and streams, or none.")
]
NameColumn = Annotated[str | None, _option("NAME", "The column of street names, or none.")]
SpeedUnit = Annotated[str | None, _option("UNIT", "That of the speed column: kmh or mph.")]
ClassValue = Annotated[
    list[str] | None,
    _option("VALUE=CLASS", "What a class means, such as 2=primary or 9=closed. Repeatable."),
]
OnewayValue = Annotated[
    list[str] | None,
    _option("VALUE=WAY", "What a one-way code means: both, forward, backward or closed."),
]
StatusValue = Annotated[
    list[str] | None, _option("VALUE=STATE", "What a status means: open or closed. Repeatable.")
]


def parse_numbers(texts: list[str] | None, usage: str) -> dict[str, float]:
    """From NAME=NUMBER."""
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


def centreline_keys(
    class_value: list[str] | None,
    oneway_value: list[str] | None,
    status_value: list[str] | None,
    **keys: str | None,
) -> dict[str, Any]:
    """Those of `[map.centrelines]` that the flags set."""
    found: dict[str, Any] = {key: value for key, value in keys.items() if value is not None}
    for role, texts in (("class", class_value), ("oneway", oneway_value), ("status", status_value)):
        for text in texts or []:
            value, equals, meaning = text.rpartition("=")
            if not equals:
                raise InputError(f"--{role}-value takes VALUE=MEANING, not {text!r}.")
            found.setdefault(f"{role}_values", {})[value] = meaning.strip().lower()
    return found
