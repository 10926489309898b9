"""What `status --check` counts as a problem. A broker of an earlier release gives fewer fields."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from ...core.errors import InputError

if TYPE_CHECKING:
    from .api_client import ApiClient

Json = dict[str, Any]

_LINK_FAULTS = {
    "no_peers": "has no peers",
    "one_way": "has only a one-way link with {}",
    "relayed": "reaches {} only through other units",
}


def find_problems(client: ApiClient, totals: Json, units: list[Json]) -> list[str]:
    """`totals` and `units` are from the client's first broker. The others are asked here."""
    problems = list(_problems_at(totals, units))
    for other in map(client.only, client.urls[1:]):
        try:
            problems += _problems_at(other.ask("GET", "status"), other.ask("GET", "units"))
        except InputError as error:
            problems.append(str(error))
    return list(dict.fromkeys(problems))


def describe_link_faults(units: list[Json]) -> Iterator[str]:
    for unit in units:
        for fault in unit.get("link_faults", ()):
            words = _LINK_FAULTS[fault["kind"]].format(", ".join(fault["peers"]))
            yield f"{unit['id']} {words}."


def _problems_at(totals: Json, units: list[Json]) -> Iterator[str]:
    broker = totals.get("broker", "broker")
    # A crew that has signed off may switch its computer off.
    absent = [u["id"] for u in units if not u["connected"] and u["state"] != "off_duty"]
    if absent:
        yield f"{broker} cannot reach {len(absent):,} of {len(units):,} units: {', '.join(absent)}."
    elif not any(unit["connected"] and unit["state"] != "off_duty" for unit in units):
        yield "No unit is on duty."
    yield from describe_link_faults(units)
    for peer in totals.get("peers", ()):
        if not peer["in_reach"]:
            yield f"{broker} cannot reach {peer['name']}."
        elif peer["catching_up"]:
            yield f"{broker} is still catching up with {peer['name']}."
    for process in (totals | {"id": broker}, *units):
        for alarm in process.get("alarms", ()):
            yield f"{process['id']} has the alarm {alarm}."
