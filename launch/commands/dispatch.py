"""`unit`, `closure`, `diversion` and `alerts`: a dispatcher's commands, other than on calls."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.errors import InputError
from ...viewer.views import Alert, ClosureView, DiversionView, UnitView, new_id
from .board_words import alert_sentence, notice_sentence, unit_lines, view_of
from .client_flags import Json, degrees_in, show, with_client_flags
from .flags import AsJson, option

if TYPE_CHECKING:
    from .api_client import ApiClient

Hospital = Annotated[str, typer.Argument(metavar="HOSPITAL", help="Its name in the scenario.")]
Minutes = Annotated[float, option("N", "How long it lasts, unless it is lifted.")]
_USUAL_MINUTES = 720.0


@with_client_flags
def unit(
    name: Annotated[str, typer.Argument(metavar="UNIT", help="With no flag, it is only shown.")],
    out_of_service: Annotated[
        bool, typer.Option("--out-of-service", help="Take it out of service.")
    ] = False,
    in_service: Annotated[bool, typer.Option("--in-service", help="Put it back.")] = False,
    post: Annotated[
        str | None, option("STATION|LAT,LON", "Have it wait there whenever it is idle.")
    ] = None,
    release: Annotated[bool, typer.Option("--release", help="Let it choose its post.")] = False,
    hospital: Annotated[
        str | None, option("NAME", "Have it take its present patient there.")
    ] = None,
    *,
    client: ApiClient,
    as_json: AsJson = False,
) -> None:
    """Take a unit out of service or back, send it to a post or release it, or pick its hospital."""
    if (out_of_service and in_service) or (post is not None and release):
        raise InputError("--in-service undoes --out-of-service, and --release --post. Give one.")
    change: Json = {"out_of_service": out_of_service} if out_of_service or in_service else {}
    if post is not None or release:
        degrees = degrees_in(post or "")
        change["post"] = {"lat": degrees[0], "lon": degrees[1]} if len(degrees) == 2 else post
    if hospital is not None:
        change["hospital"] = hospital
    answer = client.ask("PATCH" if change else "GET", "units", name, body=change or None)
    answer = client.follow(
        answer, "units", name, until=lambda seen: not change or _has_obeyed(seen)
    )
    show(answer, unit_lines(view_of(answer, UnitView)), as_json)


@with_client_flags
def add_closure(
    street: Annotated[str | None, option("NAME", "A street, as the map names it.")] = None,
    box: Annotated[
        str | None, option("W,S,E,N", "An area, in degrees; with --street, its part there.")
    ] = None,
    minutes: Minutes = _USUAL_MINUTES,
    closure_id: Annotated[
        str | None, option("ID", "Name it, or replace that closure.", "--id")
    ] = None,
    *,
    client: ApiClient,
    as_json: AsJson = False,
) -> None:
    """Close a street or an area. Units drive round it, and slowly to a patient inside."""
    if street is None and box is None:
        raise InputError("Give --street, --box or both.")
    if box is not None and len(degrees_in(box)) != 4:
        raise InputError("--box is west,south,east,north, such as -71.26,-29.91,-71.25,-29.90.")
    new = {
        "id": closure_id or new_id(),  # so that a retry does not add it twice
        "street": street,
        "box": box and degrees_in(box),
        "for_s": _seconds(minutes),
    }
    _show_notices(client, client.ask("POST", "closures", body=new), as_json)


@with_client_flags
def list_closures(*, client: ApiClient, as_json: AsJson = False) -> None:
    """Show the closures that have not ended."""
    _show_notices(client, client.ask("GET", "closures"), as_json, "No road is closed.")


@with_client_flags
def lift_closure(
    closure_id: Annotated[str, typer.Argument(metavar="ID", help="From `closure list`.")],
    *,
    client: ApiClient,
    as_json: AsJson = False,
) -> None:
    """Lift a closure, and show those that are left."""
    left = client.ask("DELETE", "closures", closure_id)
    _show_notices(client, left, as_json, "No road is closed.")


@with_client_flags
def add_diversion(
    hospital: Hospital,
    minutes: Minutes = _USUAL_MINUTES,
    *,
    client: ApiClient,
    as_json: AsJson = False,
) -> None:
    """Send patients past a hospital, unless no other can take them."""
    new = {"hospital": hospital, "for_s": _seconds(minutes)}
    _show_notices(client, client.ask("POST", "diversions", body=new), as_json)
    if not as_json:
        raised = view_of(client.ask("GET", "alerts"), list[Alert])
        show(raised, [a.text for a in raised if a.kind == "all_diverted" and not a.ended_s], False)


@with_client_flags
def list_diversions(*, client: ApiClient, as_json: AsJson = False) -> None:
    """Show the diversions that have not ended."""
    _show_notices(client, client.ask("GET", "diversions"), as_json, "No hospital is on diversion.")


@with_client_flags
def lift_diversion(hospital: Hospital, *, client: ApiClient, as_json: AsJson = False) -> None:
    """Lift a hospital's diversion, and show those that are left."""
    left = client.ask("DELETE", "diversions", hospital)
    _show_notices(client, left, as_json, "No hospital is on diversion.")


@with_client_flags
def alerts(
    acknowledge: Annotated[
        list[str] | None, option("ID", "Acknowledge this alert, or `all`. May be repeated.")
    ] = None,
    *,
    client: ApiClient,
    as_json: AsJson = False,
) -> None:
    """Show a running broker's alerts, or acknowledge them."""
    left = client.ask("GET", "alerts")
    if "all" in (wanted := acknowledge or []):
        wanted = [alert["id"] for alert in left if not alert["acknowledged_by"]]
    for alert_id in wanted:
        left = client.ask("POST", "alerts", alert_id, "acknowledge")
    show(left, list(map(alert_sentence, view_of(left, list[Alert]))) or ["No alerts."], as_json)


def _has_obeyed(unit: Json) -> bool:
    is_pending = any(override["state"] == "pending" for override in unit["overrides"])
    is_due_on = unit["on_shift"] and not unit["out_of_service"]
    is_turning = unit["hospital"] and unit.get("chosen_hospital") not in (None, unit["hospital"])
    return not (is_pending or is_turning or (is_due_on and unit["state"] == "off_duty"))


def _seconds(minutes: float) -> float:
    if not 0 < minutes <= 1e6:
        raise InputError(f"--minutes must be above 0 and at most 1,000,000, not {minutes:g}.")
    return 60 * minutes


def _show_notices(client: ApiClient, answer: Any, as_json: bool, if_none: str = "") -> None:
    notices = answer if isinstance(answer, list) else [answer]
    now_s = client.ask("GET", "status")["time_s"]
    lines = [
        notice_sentence(
            view_of(one, DiversionView) if "hospital" in one else view_of(one, ClosureView), now_s
        )
        for one in notices
    ]
    show(answer, lines or [if_none], as_json)


def register(app: typer.Typer) -> None:
    app.command()(unit)
    closure = typer.Typer(no_args_is_help=True, help="Close roads in a running fleet.")
    closure.command("add")(add_closure)
    closure.command("list")(list_closures)
    closure.command("lift")(lift_closure)
    app.add_typer(closure, name="closure")
    diversion = typer.Typer(no_args_is_help=True, help="Divert hospitals in a running fleet.")
    diversion.command("add")(add_diversion)
    diversion.command("list")(list_diversions)
    diversion.command("lift")(lift_diversion)
    app.add_typer(diversion, name="diversion")
    app.command()(alerts)
