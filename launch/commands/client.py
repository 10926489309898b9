"""`call` and `status`."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.errors import InputError
from ...core.wording import printable
from ...viewer.views import Board, CallView, new_id
from .board_words import call_lines, print_board, print_found, view_of
from .client_flags import Json, degrees_in, show, with_client_flags
from .flags import TAKES_NEGATIVE_NUMBERS, AsJson, option
from .status_check import problems_on
from .terminal import console

if TYPE_CHECKING:
    from .api_client import ApiClient

_FOUND_SHOWN = 100


@with_client_flags
def call(
    place: Annotated[
        list[str] | None, typer.Argument(metavar="LAT LON", help="Where, in decimal degrees.")
    ] = None,
    priority: Annotated[
        int | None, typer.Option(min=1, max=3, help="1, the default, is the most urgent.")
    ] = None,
    call_id: Annotated[
        str | None,
        option(
            "ID",
            "Name a new call, which makes sending it again safe. With no place, show that "
            "call, or change it.",
            "--id",
        ),
    ] = None,
    cancel: Annotated[bool, typer.Option("--cancel", help="Cancel the call --id.")] = False,
    needs: Annotated[
        str | None, option("LIST", "All the units wanted, such as ALS,engine or 20*BLS.")
    ] = None,
    address: Annotated[str | None, option("TEXT", "For the crew.")] = None,
    notes: Annotated[
        str | None, option("TEXT", "For the crew. It replaces those that a call came with.")
    ] = None,
    add_note: Annotated[str | None, option("TEXT", "Add to the notes of the call --id.")] = None,
    move_to: Annotated[str | None, option("LAT,LON", "Move the call --id, and its units.")] = None,
    undo_arrival: Annotated[
        str | None, option("UNIT", "It has not reached the call --id after all.")
    ] = None,
    assign: Annotated[
        str | None, option("UNIT", "Give it to this unit, and hold it there.")
    ] = None,
    hand_back: Annotated[
        bool, typer.Option("--hand-back", help="Let the auction choose its unit again.")
    ] = False,
    find: Annotated[
        str | None, option("TEXT", "List calls, finished ones too, by id, address or unit.")
    ] = None,
    since: Annotated[
        str | None, option("TIME", "List calls from this time, such as 2025-01-31T14:30.")
    ] = None,
    until: Annotated[str | None, option("TIME", "And up to this one.")] = None,
    *,
    client: ApiClient,
    as_json: AsJson = False,
) -> None:
    """Send a call to a running broker, correct it, choose its unit, cancel it, or find it."""
    given = {"address": address, "notes": notes}
    details = {key: text for key, text in given.items() if text is not None}
    is_corrected = (add_note, move_to, undo_arrival) != (None, None, None)
    is_changed = bool(priority or details or hand_back) or (needs, assign) != (None, None)
    is_search = (find, since, until) != (None, None, None)
    if is_search and (place or call_id or cancel or is_changed or is_corrected):
        raise InputError("--find, --since and --until list calls, and cannot name or change one.")
    if cancel and (place or is_changed or is_corrected or not call_id):
        raise InputError("Cancel a call with --id ID --cancel, and nothing else.")
    if hand_back and (place or assign is not None):
        raise InputError("--hand-back goes with --id ID, and with no place or --assign.")
    if is_corrected and (place or not call_id):
        raise InputError("--add-note, --move-to and --undo-arrival go with --id ID, and no place.")
    wanted = {} if needs is None else {"needs": _needs(needs)}
    if is_search:
        _find(client, as_json, q=find, since=since, until=until)
        return
    if is_new := bool(place or not call_id):
        new = _position(place or []) | {"priority": priority or 1} | wanted | details
        new["id"] = call_id or new_id()
        answers = [_submit(client, new)]
    else:
        steps: list[tuple[str, tuple[str, ...], Json | None]] = [
            ("POST", ("undo-arrival",), None if undo_arrival is None else {"unit": undo_arrival}),
            ("PATCH", (), None if move_to is None else _position([move_to])),
            ("PATCH", (), {"priority": priority} if priority else None),
            ("PUT", ("needs",), wanted or None),  # after the priority, which may add some
            ("PATCH", ("details",), details or None),
            ("POST", ("notes",), None if add_note is None else {"text": add_note, "id": new_id()}),
        ]
        path = "calls", call_id or ""
        answers = [client.ask(how, *path, *end, body=body) for how, end, body in steps if body]
        answers += [client.ask("POST", *path, "cancel")] if cancel else []
        answers = answers or [client.ask("GET", *path)]
    if assign is not None or hand_back:
        answers.append(_assign(client, answers[-1]["id"], assign))
    answer, is_on_one_disk = answers[-1], answers[-1].get("on_one_disk")
    if is_new or assign is not None or move_to is not None:
        answer = client.follow(answer, "calls", answer["id"], until=_is_settled)
    if is_new and answer["state"] == "waiting" and len(client.urls) > 1:
        client.tell_others("calls", body=new)  # a broker that is cut off still takes calls
        answer = client.follow(answer, "calls", answer["id"], until=_is_settled)
    is_reworded = address is not None and not is_new and move_to is None
    _show_call(answer | {"on_one_disk": is_on_one_disk}, assign, is_reworded, as_json)


def _show_call(answer: Json, assigned: str | None, is_reworded: bool, as_json: bool) -> None:
    view = view_of(answer, CallView)
    lines = list(call_lines(view))
    if is_reworded:
        lines.append("Only the words of the address have changed. To move the call, add --move-to.")
    if view.on_one_disk:
        lines.append("It is saved, but on one disk only, as no second broker has confirmed a copy.")
    show(answer, lines, as_json)
    refused = {one.unit.casefold() for one in view.overrides if one.state == "refused"}
    if assigned and assigned.casefold() in refused:
        raise typer.Exit(1)


@with_client_flags
def status(
    *,
    client: ApiClient,
    as_json: AsJson = False,
    check: Annotated[
        bool,
        typer.Option(
            "--check", help="Exit 1 for an absent unit or broker, a bad link or an alarm."
        ),
    ] = False,
) -> None:
    """Show the units, the open calls, and the closures and alerts of a running broker."""
    answer = client.ask("GET", "board")
    board = view_of(answer, Board)
    problems = _problems(client, board) if check else []
    if as_json:
        calls = sorted(answer["queue"], key=lambda entry: -entry["received_s"])
        shown = {"status": answer["status"], "units": answer["roster"], "calls": calls}
        shown |= {key: answer[key] for key in ("alerts", "closures", "diversions")}
        print(json.dumps(shown | ({"problems": problems} if check else {}), indent=2))
    else:
        print_board(board)
        for line in [f"PROBLEM: {text}" for text in problems] or ["No problems."] * check:
            console.print(printable(line))
    if problems:
        raise typer.Exit(1)


def _problems(client: ApiClient, board: Board) -> list[str]:
    """`board` is from the client's first broker. The others are asked here."""
    problems = list(problems_on(board))
    for other in map(client.only, client.urls[1:]):
        try:
            problems += problems_on(view_of(other.ask("GET", "board"), Board))
        except InputError as error:
            problems.append(str(error))
    return list(dict.fromkeys(problems))


def _find(client: ApiClient, as_json: bool, **query: str | None) -> None:
    found = client.ask("GET", "calls", limit=_FOUND_SHOWN, **query)
    if as_json or not found:
        show(found, ["No call matches."], as_json)
        return
    print_found(view_of(found, list[CallView]))
    if len(found) == _FOUND_SHOWN:
        console.print(f"These are the newest {_FOUND_SHOWN}. Give --until for earlier ones.")


def _needs(text: str) -> tuple[str, ...]:
    from ...scenario.tables.lists import parse_needs

    try:
        needs = parse_needs(text)
    except InputError as error:
        raise InputError(f"--needs: {error}") from error
    if not needs:
        raise InputError("--needs must name at least one. To want no unit, cancel the call.")
    return needs


def _position(words: list[str]) -> Json:
    """Parse `LAT LON`, or `LAT, LON` as it is copied from a map."""
    for word in words:
        if word.startswith("--"):
            raise InputError(f"There is no option {printable(word)}. See `ambuswarm call --help`.")
    match degrees_in(" ".join(words)):
        case [lat, lon] if abs(lat) <= 90 and abs(lon) <= 180:
            return {"lat": lat, "lon": lon}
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


def _assign(client: ApiClient, call_id: str, unit: str | None) -> Any:
    try:
        return client.ask("POST", "calls", call_id, "assign", body={"unit": unit})
    except InputError as error:
        raise InputError(f"{error} Call {printable(call_id)} itself stands.") from error


def _is_settled(answer: Json) -> bool:
    """Whether the call has all its units, so that there is no need to wait for more news."""
    view = view_of(answer, CallView)
    going = {order.unit for order in view.orders if order.cleared_s is None}
    is_awaited = any(
        one.state == "pending" or (one.state == "held" and one.unit not in going)
        for one in view.overrides
    )
    return not (view.state == "waiting" or view.unassigned or is_awaited)


def register(app: typer.Typer) -> None:
    app.command(context_settings=TAKES_NEGATIVE_NUMBERS)(call)
    app.command()(status)
