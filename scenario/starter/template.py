"""The commented scenario file that `init` writes."""

from __future__ import annotations

import json
from collections.abc import Collection, Sequence

from ...maps.store import CompiledMap
from ..demand.estimates import DEFAULT_PRIORITY_SHARES
from ..demand.sizing import Scale
from ..settings.schema import Settings

ASSUMED_NOTE = (
    "Assumed 60 to 120 s of call handling and 45 to 60 s of turnout, by priority. "
    "Set your own under [service]."
)

_ASSUMED = """\
call_handling_s = { mean = [60, 90, 120], spread = 0.5 }  # assumed; until dispatch may begin
turnout_s = { mean = [45, 60, 60], spread = 0.4 }  # assumed; for a crew to leave its station
road_turnout_s = { mean = 20, spread = 0.4 }  # assumed; the same away from a station"""

_MORE_SERVICE = """\
# cancel_share = 0  # of calls, cancelled unless a unit comes first
# elsewhere_share = 0  # of patients, who pass the nearest hospital
# speciality_shares = {}  # as { stroke = 0.04 }, with the column specialities for hospitals
# backup_shares = {}  # as { ambulance = 0.02 }: the first crew asks for another unit

[driving]  # multiples of the map's speeds; one value, or one for each priority
# response_speed = [1, 1, 1]  # lower where there is no siren
# transport_speed = [1, 1, 1]
# relocation_speed = 1
# start_up_s = 0  # the fixed part of a drive
# spread = 0  # how much a drive's time varies, such as 0.25

[crews]  # in each shift; most_relocations and most_away_s limit repositioning
# break_s = 0
# break_after_s = 14400
# wind_down_s = 0  # at the end: only urgent calls, and the drive home

[dispatch]
# needs = ["", "", ""]  # by priority, as ["ALS;engine", "BLS", "BLS"]; empty is any ambulance"""

_EXAMPLE_TYPES = """
# Types of unit, which the fleet file's column type names:
#   [[unit_types]]
#   name = "ALS"
#   also_serves = ["BLS"]
#   [[unit_types]]
#   name = "BLS"\
"""

_EXAMPLE_NOTICES = """
# Closed roads and diverted hospitals, with or without dates:
#   [[closures]]
#   street = "High Street"  # or box = [west, south, east, north]
#   [[diversions]]
#   hospital = "General"
#   start = 2024-01-01T09:00:00
#   end = 2024-01-01T17:00:00"""


def scenario_text(
    settings: Settings,
    compiled: CompiledMap,
    scale: Scale,
    *,
    files: Collection[str],
    types: Sequence[str],
    zone_is_guessed: bool,
) -> str:
    """`files` are the tables written beside it. A key that is not in force is commented out."""

    def file(key: str, name: str, remark: str) -> str:
        return _line(key, name, remark, is_set=name in files)

    roads, calls, service = settings.map, settings.calls, settings.service.expected((1, 1, 1))
    centrelines = roads.centrelines.model_dump(exclude_defaults=True)
    has_rate = calls.per_day is not None or not {"history.csv", "calls.csv"} & set(files)
    zone_remark = "guessed from the map's position: check it" if zone_is_guessed else ""
    lines = [
        "# An Ambuswarm scenario. Paths are relative to this file, and times are in seconds.",
        "# A key behind a # shows its default or an example. See docs/reference/scenario.md.",
        "",
        _line("version", settings.version, is_set=True),
        _line("name", settings.name, is_set=True),
        _line("timezone", settings.timezone, zone_remark, is_set=True),
        "\n[map]",
        _line("source", roads.source, is_set=True),
        *([_line("box", roads.box, "west, south, east, north", is_set=True)] if roads.box else []),
        _line("max_snap_m", roads.max_snap_m, "farther from a road is off the map", is_set=True),
        _line("use_maxspeed", compiled.use_maxspeed, "drive at posted limits, where known"),
        "\n[map.vehicle]  # roads too low, narrow or weak for it are left out",
        *(
            _line(name, value, is_set=getattr(roads.vehicle, name) is not None)
            for name, value in compiled.vehicle.items()
        ),
        *(["\n[map.centrelines]"] if centrelines else []),
        *(_line(name, value, is_set=True) for name, value in centrelines.items()),
        "\n[map.speeds_kmh]  # where no limit applies",
        *(_line(name, kmh) for name, kmh in compiled.speeds_kmh.items()),
        "\n[places]",
        file("hospitals", "hospitals.csv", "name,lat,lon; patients go to the nearest"),
        file("stations", "stations.csv", "name,lat,lon; with none, sites are chosen"),
        "\n[fleet]  # a file or a size",
        file("file", "fleet.csv", "unit,station, and any type and shifts, as mon-fri 07:00-19:00"),
        _line(
            "size", scale.units, "homes are chosen for the demand", is_set="fleet.csv" not in files
        ),
        "\n[demand]  # where calls are expected; with neither key, along the streets",
        file("history", "history.csv", "past calls"),
        file("weights", "population.csv", "lat,lon,weight"),
        "\n[calls]  # with no file, calls are drawn from the demand",
        file("file", "calls.csv", "see `ambuswarm calls import`"),
        _line("per_day", float(f"{scale.calls_per_day:.4g}"), is_set=has_rate),
        _line("count", calls.count),
        _line("seed", calls.seed),
        _line(
            "priority_shares", DEFAULT_PRIORITY_SHARES, "priority 1, the most urgent, comes first"
        ),
        "\n[service]",
        _ASSUMED,
        _line(
            "on_scene_s",
            round(service.on_scene_s),
            'or { distribution = "lognormal", mean = 900, sd = 400 }',
        ),
        _line(
            "transport_share", round(service.transport_share, 3), "of patients, taken to hospital"
        ),
        _line("handover_s", round(service.handover_s)),
        _line("target_s", service.target_s, "response targets by priority"),
        _MORE_SERVICE,
        *(map(_type_entry, types) if types else [_EXAMPLE_TYPES]),
        "\n[positioning]",
        _line("posts", settings.positioning.posts, 'or "stations", or a file of places'),
        _line("driving_price", settings.positioning.driving_price, "raise it for fewer km"),
        "\n[survival]",
        _line("curve", settings.survival.curve, 'or "de-maio", "valenzuela" or "step"'),
        "\n[swarm]  # defaults of `ambuswarm swarm`",
        _line("speed", 200, "times real time", is_set=True),
        _line("calls", _calls_for_first_run(scale), "stop after this many", is_set=True),
        "\n# [[periods]]",
        _line("name", "rush hour"),
        _line("days", "mon-fri"),
        _line("hours", "7-9, 16-19"),
        "# speed_factors = { primary = 0.7, secondary = 0.8 }",
        _line("demand_factor", 1.3),
        _EXAMPLE_NOTICES,
    ]
    return "\n".join(lines) + "\n"


def _type_entry(name: str) -> str:
    lines = [
        "\n[[unit_types]]",
        _line("name", name, is_set=True),
        _line("also_serves", (), "needs that it can meet besides its own"),
        _line("transports", True),
        _line("repositions", True),
    ]
    return "\n".join(lines)


def _calls_for_first_run(scale: Scale) -> int:
    """About four hours' worth."""
    return min(max(round(scale.calls_per_day / 6), 5), 100)


def _line(key: str, value: object, remark: str = "", *, is_set: bool = False) -> str:
    return f"{'' if is_set else '# '}{key} = {_toml(value)}{f'  # {remark}' if remark else ''}"


def _toml(value: object) -> str:
    match value:
        case tuple():
            return f"[{', '.join(map(_toml, value))}]"
        case dict():
            return f"{{ {', '.join(f'{_toml(k)} = {_toml(v)}' for k, v in value.items())} }}"
        case float():
            return f"{value:.10g}"
        case _:  # JSON escapes what TOML does, but for the delete character
            return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
