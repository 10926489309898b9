"""`call` and `status`."""

from __future__ import annotations

import json
import secrets
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.errors import InputError
from ...core.wording import printable
from .board_words import call_lines, print_board
from .client_flags import (
    DEFAULT_URL,
    AsJson,
    CaFile,
    Json,
    TokenFile,
    Url,
    degrees_in,
    open_client,
    show,
)
from .status_check import find_problems
from .terminal import console

if TYPE_CHECKING:
    from .api_client import ApiClient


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
            "call, or change it.",
        ),
    ] = None,
    cancel: Annotated[bool, typer.Option("--cancel", help="Cancel the call --id.")] = False,
    needs: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="All the units wanted, such as ALS,engine or 20*BLS."),
    ] = None,
    address: Annotated[str | None, typer.Option(metavar="TEXT", help="For the crew.")] = None,
    notes: Annotated[str | None, typer.Option(metavar="TEXT", help="For the crew.")] = None,
    assign: Annotated[
        str | None, typer.Option(metavar="UNIT", help="Give it to this unit, and hold it there.")
    ] = None,
    hand_back: Annotated[
        bool, typer.Option("--hand-back", help="Let the auction choose its unit again.")
    ] = False,
    url: Url = DEFAULT_URL,
    token_file: TokenFile = None,
    ca_file: CaFile = None,
    as_json: AsJson = False,
) -> None:
    """Send a call to a running broker, change it, choose its unit, or cancel it."""
    given = {"address": address, "notes": notes}
    details = {key: text for key, text in given.items() if text is not None}
    is_changed = bool(priority or details or hand_back) or (needs, assign) != (None, None)
    if cancel and (place or is_changed or not call_id):
        raise InputError("Cancel a call with --id ID --cancel, and nothing else.")
    if hand_back and (place or assign is not None):
        raise InputError("--hand-back goes with --id ID, and with no place or --assign.")
    wanted = {} if needs is None else {"needs": _needs(needs)}
    client = open_client(url, token_file, ca_file)
    if is_new := bool(place or not call_id):
        lat, lon = _coordinates(place or [])
        new = {"lat": lat, "lon": lon, "priority": priority or 1} | wanted | details
        new["id"] = call_id or f"call-{secrets.token_hex(4)}"
        answer = _submit(client, new)
    else:
        answer = _change(client, call_id or "", priority, wanted, details, cancel=cancel)
    if assign is not None or hand_back:
        answer = _assign(client, answer["id"], assign)
    if is_new or assign is not None:
        answer = client.follow(answer, "calls", answer["id"], until=_is_settled)
    if is_new and answer["state"] == "waiting" and len(client.urls) > 1:
        client.tell_others("calls", body=new)  # a broker that is cut off still takes calls
        answer = client.follow(answer, "calls", answer["id"], until=_is_settled)
    show(answer, call_lines(answer), as_json)
    overrides = answer.get("overrides", ()) if assign else ()
    if any(
        o["state"] == "refused" and o["unit"].casefold() == str(assign).casefold()
        for o in overrides
    ):
        raise typer.Exit(1)


def status(
    url: Url = DEFAULT_URL,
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
    """Show the units, the open calls, and the closures and alerts of a running broker."""
    client = open_client(url, token_file, ca_file)
    board = _board(client)
    totals, units = board["status"], board["roster"]
    problems = find_problems(client, totals, units) if check else []
    if as_json:
        calls = sorted(board["queue"], key=lambda entry: -entry["received_s"])
        shown = {"status": totals, "units": units, "calls": calls}
        shown |= {key: board.get(key, []) for key in ("alerts", "closures", "diversions")}
        print(json.dumps(shown | ({"problems": problems} if check else {}), indent=2))
    else:
        print_board(board)
        for line in [f"PROBLEM: {text}" for text in problems] or ["No problems."] * check:
            console.print(printable(line))
    if problems:
        raise typer.Exit(1)


def _board(client: ApiClient) -> Any:
    from .api_client import NotFound

    try:
        return client.ask("GET", "board")
    except NotFound:  # a broker of the first release
        totals, units = client.ask("GET", "status"), client.ask("GET", "units")
        calls = client.ask("GET", "calls", open="true", limit=1000)
        return {"status": totals, "roster": units, "queue": calls[::-1]}


def _needs(text: str) -> tuple[str, ...]:
    from ...scenario.tables.lists import parse_needs

    try:
        needs = parse_needs(text)
    except InputError as error:
        raise InputError(f"--needs: {error}") from error
    if not needs:
        raise InputError("--needs must name at least one. To want no unit, cancel the call.")
    return needs


def _coordinates(words: list[str]) -> tuple[float, float]:
    """Also takes `LAT, LON`, as a map copies it."""
    for word in words:
        if word.startswith("--"):
            raise InputError(f"There is no option {printable(word)}. See `ambuswarm call --help`.")
    match degrees_in(" ".join(words)):
        case [lat, lon] if abs(lat) <= 90 and abs(lon) <= 180:
            return lat, lon
    raise InputError(
        "Give a latitude (-90 to 90) and a longitude (-180 to 180) with decimal points, "
        "such as `ambuswarm call -29.905 -71.25`."
    )


def _submit(client: ApiClient, new: Json) -> Any:
    from .api_client import Unreachable

    try:
        return client.ask("POST", "calls", body=new)
    except Unreachable as error:
        raise InputError(f"{error} To send this call again safely, add --id {new['id']}") from error


def _change(
    client: ApiClient,
    call_id: str,
    priority: int | None,
    needs: Json,
    details: Json,
    *,
    cancel: bool,
) -> Any:
    """The needs come after the priority, which may add some of its own."""
    answer = client.ask("POST", "calls", call_id, "cancel") if cancel else None
    if priority:
        answer = client.ask("PATCH", "calls", call_id, body={"priority": priority})
    if needs:
        answer = client.ask("PUT", "calls", call_id, "needs", body=needs)
    if details:
        answer = client.ask("PATCH", "calls", call_id, "details", body=details)
    return answer or client.ask("GET", "calls", call_id)


def _assign(client: ApiClient, call_id: str, unit: str | None) -> Any:
    try:
        return client.ask("POST", "calls", call_id, "assign", body={"unit": unit})
    except InputError as error:
        raise InputError(f"{error} Call {printable(call_id)} itself stands.") from error


def _is_settled(entry: Json) -> bool:
    """Its units are what the caller wants to hear."""
    going = {order["unit"] for order in entry.get("orders", ()) if order["cleared_s"] is None}
    is_awaited = any(
        one["state"] == "pending" or (one["state"] == "held" and one["unit"] not in going)
        for one in entry.get("overrides", ())
    )
    return not (entry["state"] == "waiting" or entry.get("unassigned") or is_awaited)


def register(app: typer.Typer) -> None:
    # A negative coordinate looks like an option.
    app.command(context_settings={"ignore_unknown_options": True})(call)
    app.command()(status)
