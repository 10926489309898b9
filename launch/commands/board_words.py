"""The API's answers, for a terminal. A broker of an earlier release gives fewer fields."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from ...core.wording import clock, printable, tallied
from .client_flags import Json
from .status_check import describe_link_faults
from .terminal import console, print_table

_ORDER_NEWS = {
    "unaccepted": "has been given to {}, whose crew has yet to accept",
    "on_its_way": "has {} on its way",
    "lost": "had {} on its way, which is now out of contact",
}
_OVERRIDE_NEWS = {
    "assign": "{unit} is held to call {call}",
    "out_of_service": "{unit} is out of service",
    "post": "{unit} keeps to its post",
}


def print_board(board: Json) -> None:
    totals, units, now_s = board["status"], board["roster"], board["status"]["time_s"]
    for line in (*_total_lines(totals), *_health_lines(totals, units)):
        console.print(printable(line))
    has_types = len({unit.get("type") for unit in units}) > 1
    header = ["Unit", "Type", "State", "For", "Shift ends", "Call", "Last reported at"]
    rows = [_unit_row(unit, now_s) for unit in units]
    _print_used(header, rows, but=() if has_types else ("Type",))
    if board["queue"]:
        header = ["Call", "Pri", "Needs", "State", "Unit", "Due in", "Wait/target"]
        rows = [_call_row(call, now_s) for call in board["queue"]]
        _print_used(header, rows, but=() if has_types else ("Needs",))
    notices = (*board.get("closures", ()), *board.get("diversions", ()))
    for line in (
        *(notice_sentence(notice, now_s) for notice in notices),
        *(override_sentence(one) for unit in units for one in unit.get("overrides", ())),
        *(f"ALERT {alert_sentence(alert)}" for alert in board.get("alerts", ())),
    ):
        console.print(printable(line))


def call_lines(call: Json) -> Iterator[str]:
    unit = call["unit"]
    news = {
        "waiting": "is waiting for a unit",
        "assigned": _ORDER_NEWS[_order_state(call)].format(unit),
        "reached": f"has been reached by {unit}",
        "cleared": f"has been cleared by {unit}",
        "cancelled": "is cancelled",
    }
    yield f"Call {call['id']} (priority {call['priority']}) {news[call['state']]}."
    orders = call.get("orders", [])
    if len(call.get("needs", ())) > 1 or len(orders) > 1 or (orders and call["cancelled_s"]):
        for order in orders:
            role = "ahead of" if order["stand_in"] else "for"
            yield f"  {order['unit']}, {role} {order['need']}: {_spaced(order['state'])}."
        if call["unassigned"]:
            yield f"  No unit yet for {tallied(call['unassigned'])}."
    yield from (f"  {override_sentence(one)}" for one in call.get("overrides", ()))
    yield from (f"  {key.title()}: {call[key]}" for key in ("address", "notes") if call.get(key))


def unit_lines(unit: Json) -> Iterator[str]:
    job = f", for call {unit['call']}" if unit["call"] else ""
    yield f"{unit['id']}: {_unit_state(unit)}{job}."
    yield from (f"  {override_sentence(one)}" for one in unit.get("overrides", ()))


def override_sentence(override: Json) -> str:
    if override["state"] == "refused":
        return "REFUSED: {unit} cannot be held to call {call}: {reason}.".format_map(override)
    pending = ", once it has heard" if override["state"] == "pending" else ""
    return f"{_OVERRIDE_NEWS[override['kind']].format_map(override)}{pending}."


def notice_sentence(notice: Json, now_s: float) -> str:
    if "hospital" in notice:
        what = f"{notice['hospital']} is on diversion"
    else:
        what = f"Closure {notice['id']}: {notice['street'] or notice['box']} is closed"
    start = "" if notice["in_force"] else f" in {_span(notice['start_s'] - now_s)}, and"
    end_s = notice["end_s"]
    end = "with no end" if end_s is None else f"until {_span(end_s - now_s)} from now"
    return f"{what}{start} {end}."


def alert_sentence(alert: Json) -> str:
    ended = "" if alert["ended_s"] is None else " It has ended."
    seen = f" Acknowledged by {by}." if (by := alert["acknowledged_by"]) else ""
    return f"{alert['id']}: {alert['text']}{ended}{seen}"


def _total_lines(totals: Json) -> Iterator[str]:
    clock = totals["local_time"] if totals["speed"] else "waiting for the fleet"
    yield f"{totals['name']}, {clock}"
    yield (
        f"Units: {totals['units_connected']:,} of {totals['units']:,} connected. "
        f"Calls: {totals['calls']:,} received, {totals['calls_served']:,} reached, "
        f"{totals['calls_assigned']:,} assigned, {totals['calls_waiting']:,} waiting."
    )
    if "units_free" in totals:
        share = totals["on_target_share"]
        on_target = "" if share is None else f" On target: {share:.0%}."
        yield f"Free: {totals['units_free']:,}. Overdue: {totals['calls_overdue']:,}.{on_target}"


def _health_lines(totals: Json, units: list[Json]) -> Iterator[str]:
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


def _print_used(header: list[str], rows: list[list[str]], *, but: tuple[str, ...]) -> None:
    """A column that is empty throughout is left out."""
    used = [i for i, name in enumerate(header) if name not in but and any(r[i] for r in rows)]
    print_table([header[i] for i in used], ([printable(row[i]) for i in used] for row in rows))


def _unit_state(unit: Json) -> str:
    state = _spaced(unit["state"] or "not seen")
    if unit.get("accepted") is False:
        state = "NOT ACCEPTED"
    elif unit["state"] == "off_duty" and unit.get("out_of_service"):
        state = "out of service"
    elif unit.get("on_break"):
        state = "on break"
    if not unit["connected"] and unit["state"] not in (None, "off_duty"):
        state = f"LOST, was {state}"
    if faults := unit.get("link_faults"):
        state += f", {_spaced(faults[0]['kind']).upper()}"
    return state


def _unit_row(unit: Json, now_s: float) -> list[str]:
    since = "" if unit.get("since_s") is None else _span(now_s - unit["since_s"])
    shift = f"in {_span(unit['shift']['end_s'] - now_s)}" if unit.get("shift") else ""
    if not unit.get("on_shift", True) and unit["state"] not in (None, "off_duty"):
        shift = "OVERTIME"
    where = "" if unit["lat"] is None else f"{unit['lat']:.5f}, {unit['lon']:.5f}"
    kind, job = unit.get("type") or "", unit["call"] or ""
    return [unit["id"], kind, _unit_state(unit), since, shift, job, where]


def _call_row(call: Json, now_s: float) -> list[str]:
    state = call["state"]
    if state == "assigned" and _order_state(call) != "on_its_way":
        state = "NOT ACCEPTED" if _order_state(call) == "unaccepted" else "UNIT LOST"
    if call.get("unassigned") and call["unit"]:
        state += f", lacks {tallied(call['unassigned'], limit=2)}"
    state += ", OVERDUE" if call.get("overdue") else ""
    wait_s = (now_s if call["arrived_s"] is None else call["arrived_s"]) - call["received_s"]
    target = f"/{clock(call['due_s'] - call['received_s'])}" if "due_s" in call else ""
    return [
        call["id"],
        str(call["priority"]),
        tallied(call.get("needs", ()), limit=3),
        state,
        call["unit"] or "",
        "" if call.get("expected_s") is None else _span(call["expected_s"] - now_s),
        clock(wait_s) + target,
    ]


def _order_state(call: Json) -> str:
    """Of the order of an assigned call's unit."""
    states = [one["state"] for one in call.get("orders", ()) if one["unit"] == call["unit"]]
    return str(states[-1]) if states and states[-1] in _ORDER_NEWS else "on_its_way"


def _spaced(name: str) -> str:
    return name.replace("_", " ")


def _span(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 0):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:,.1f} h"
