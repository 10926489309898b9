"""`call` and `status`."""

from __future__ import annotations

import json
import math
import secrets
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.errors import InputError
from ...core.wording import printable
from ...runtime.addresses import HTTP_PORT, LOOPBACK
from .process_flags import flag
from .status_check import describe_link_faults, find_problems
from .terminal import console, print_table

if TYPE_CHECKING:
    from .api_client import ApiClient

_DEFAULT_URL = f"http://{LOOPBACK}:{HTTP_PORT}"
_WAIT_FOR_UNIT_S = 2.0

Url = Annotated[
    str, flag("url", "The broker's HTTP address; or those of several, with commas.", "URL")
]
TokenFile = Annotated[
    Path | None, flag("token-file", "The API's token; or set AMBUSWARM_TOKEN.", "FILE")
]
CaFile = Annotated[
    Path | None,
    flag("ca-file", "Trust this authority for HTTPS, such as a fleet's ca.crt.", "FILE"),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]


def call(
    place: Annotated[
        list[str] | None, typer.Argument(metavar="LAT LON", help="Where, in decimal degrees.")
    ] = None,
    priority: Annotated[
        int | None, typer.Option(min=1, max=3, help="1, the default, is the most urgent.")
    ] = None,
    call_id: Annotated[
        str | None,
        typer.Option(
            "--id",
            metavar="ID",
            help="Name a new call, which makes sending it again safe. With no place, show that "
            "call, or change it with --priority or --cancel.",
        ),
    ] = None,
    cancel: Annotated[bool, typer.Option("--cancel", help="Cancel the call --id.")] = False,
    url: Url = _DEFAULT_URL,
    token_file: TokenFile = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """Send a call to a running broker, or cancel it, or change its priority."""
    if cancel and (place or priority or not call_id):
        raise InputError("Cancel a call with --id ID --cancel, and nothing else.")
    client = _client(url, token_file, ca_file)
    if place or not call_id:
        lat, lon = _coordinates(place or [])
        new = {"lat": lat, "lon": lon, "priority": priority or 1}
        answer = _submit(client, new | {"id": call_id or f"call-{secrets.token_hex(4)}"})
    elif cancel:
        answer = client.ask("POST", "calls", call_id, "cancel")
    elif priority:
        answer = client.ask("PATCH", "calls", call_id, body={"priority": priority})
    else:
        answer = client.ask("GET", "calls", call_id)
    if as_json:
        print(json.dumps(answer, indent=2))
    else:
        console.print(printable(_sentence(answer)))


def status(
    url: Url = _DEFAULT_URL,
    token_file: TokenFile = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
    check: Annotated[
        bool,
        typer.Option(
            "--check", help="Exit 1 for an absent unit or broker, a bad link or an alarm."
        ),
    ] = False,
) -> None:
    """Show the units and the open calls of a running broker."""
    client = _client(url, token_file, ca_file)
    totals, units = client.ask("GET", "status"), client.ask("GET", "units")
    calls = client.ask("GET", "calls", open="true", limit=1000)
    problems = find_problems(client, totals, units) if check else []
    if as_json:
        shown = {"status": totals, "units": units, "calls": calls}
        print(json.dumps(shown | ({"problems": problems} if check else {}), indent=2))
    else:
        _print_status(totals, units, calls)
        for line in [f"PROBLEM: {text}" for text in problems] or ["No problems."] * check:
            console.print(printable(line))
    if problems:
        raise typer.Exit(1)


def _print_status(
    totals: dict[str, Any], units: list[dict[str, Any]], calls: list[dict[str, Any]]
) -> None:
    clock = totals["local_time"] if totals["speed"] else "waiting for the fleet"
    console.print(printable(f"{totals['name']}, {clock}"))
    console.print(
        f"Units: {totals['units_connected']:,} of {totals['units']:,} connected. "
        f"Calls: {totals['calls']:,} received, {totals['calls_served']:,} reached, "
        f"{totals['calls_assigned']:,} assigned, {totals['calls_waiting']:,} waiting."
    )
    for line in _health_lines(totals, units):
        console.print(printable(line))
    print_table(["Unit", "State", "Call", "Last reported at"], map(_unit_row, units))
    if calls:
        rows = (_call_row(entry, totals["time_s"]) for entry in reversed(calls))
        print_table(["Call", "Priority", "State", "Unit", "Wait (s)"], rows)


def _client(url: str, token_file: Path | None, ca_file: Path | None) -> ApiClient:
    from ...runtime.http import read_token
    from .api_client import ApiClient

    if ca_file:
        from ...runtime.tls import check_authorities

        check_authorities(ca_file)
    return ApiClient(url, read_token(token_file), ca_file)


def _coordinates(words: list[str]) -> tuple[float, float]:
    """Also takes `LAT, LON`, as a map copies it."""
    for word in words:
        if word.startswith("--"):
            raise InputError(f"There is no option {printable(word)}. See `ambuswarm call --help`.")
    with suppress(ValueError):
        lat, lon = map(
            float, " ".join(words).replace("\N{MINUS SIGN}", "-").replace(",", " ").split()
        )
        if math.isfinite(lat + lon) and abs(lat) <= 90 and abs(lon) <= 180:
            return lat, lon
    raise InputError(
        "Give a latitude (-90 to 90) and a longitude (-180 to 180) with decimal points, "
        "such as `ambuswarm call -29.905 -71.25`."
    )


def _submit(client: ApiClient, new: dict[str, Any]) -> Any:
    """Waits a moment for the unit, which is what the caller wants to hear."""
    from .api_client import Unreachable

    try:
        answer = client.ask("POST", "calls", body=new)
    except Unreachable as error:
        raise InputError(f"{error} To send this call again safely, add --id {new['id']}") from error
    deadline_s = time.monotonic() + _WAIT_FOR_UNIT_S
    with suppress(InputError):  # the call is in the journal, whatever happens now
        while answer["state"] == "waiting" and time.monotonic() < deadline_s:
            time.sleep(0.05)
            answer = client.ask("GET", "calls", answer["id"])
    return answer


def _sentence(entry: dict[str, Any]) -> str:
    unit = entry["unit"]
    news = {
        "waiting": "is waiting for a unit",
        "assigned": f"has {unit} on its way",
        "reached": f"has been reached by {unit}",
        "cleared": f"has been cleared by {unit}",
        "cancelled": "is cancelled",
    }
    return f"Call {entry['id']} (priority {entry['priority']}) {news[entry['state']]}."


def _health_lines(totals: dict[str, Any], units: list[dict[str, Any]]) -> Iterator[str]:
    """A broker of an earlier release gives none of these fields."""
    spoken = " and ".join(map(str, totals.get("protocols", [1])))
    yield f"The broker runs release {totals['version']}, protocol {spoken}."
    for peer in totals.get("peers", ()):
        news = "is catching up with" if peer["catching_up"] else "is up to date with"
        yield f"{totals['broker']} {news if peer['in_reach'] else 'CANNOT REACH'} {peer['name']}."
    by_version = defaultdict(list)
    for unit in units:
        if unit.get("version"):
            by_version[unit["version"], unit["protocol"]].append(unit["id"])
    for (version, protocol), names in sorted(by_version.items()):
        which = f": {', '.join(names)}" if len(by_version) > 1 else ""
        yield f"Units on release {version}, protocol {protocol} ({len(names):,}){which}."
    for process in (totals | {"id": "the broker"}, *units):
        for alarm in process.get("alarms", ()):
            yield f"ALARM on {process['id']}: {alarm.replace('_', ' ')}."
    for sentence in describe_link_faults(units):
        yield f"LINKS: {sentence}"


def _unit_row(unit: dict[str, Any]) -> list[str]:
    state = (unit["state"] or "not seen").replace("_", " ")
    if not unit["connected"] and unit["state"] not in (None, "off_duty"):
        state = f"LOST, was {state}"
    if faults := unit.get("link_faults"):
        state += f", {faults[0]['kind'].replace('_', ' ').upper()}"
    where = "" if unit["lat"] is None else f"{unit['lat']:.5f}, {unit['lon']:.5f}"
    return [printable(unit["id"]), state, printable(unit["call"] or ""), where]


def _call_row(entry: dict[str, Any], now_s: float) -> list[str]:
    end_s = now_s if entry["arrived_s"] is None else entry["arrived_s"]
    cells = entry["id"], entry["priority"], entry["state"], entry["unit"] or ""
    return [*(printable(str(cell)) for cell in cells), f"{end_s - entry['received_s']:,.0f}"]


def register(app: typer.Typer) -> None:
    # A negative coordinate looks like an option.
    app.command(context_settings={"ignore_unknown_options": True})(call)
    app.command()(status)
