"""Trouble that a dispatcher must see. An alert stays until it has ended and been acknowledged."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import suppress
from typing import get_args

from aiohttp import web
from msgspec import structs

from ..broker.shell import BrokerShell
from ..core.errors import InputError
from ..core.needs import call_id_of
from ..core.vehicle import State
from ..core.wording import clock, tallied
from ..records.run import CallRecord
from ..runtime.documents import Document, decode_document, encode_document, read_limited
from ..runtime.files import replacing
from ..viewer.board import FleetState
from ..viewer.event_log import in_force
from ..viewer.views import Alert, AlertKind
from ..wire.entries import Acted
from .corrections import MOVED_BY_RESENDING, RESEND_WITHIN_S
from .views import fleet_state, free_units, link_faults

FORMAT_VERSION = 1
ALERTS_FILE = "alerts.json"
ACCEPT_WITHIN_S = 30.0
LONG_WAIT_S = 600.0  # past the target
LASTING_S = 5.0  # in real time: a link that is down for less, as in a restart, raises no alert
MAX_ENDED = 1000
ACKNOWLEDGED = "acknowledged"

_LOOK_EVERY_S = 0.5
_GRAVEST_FIRST = get_args(AlertKind)
_MUST_LAST = {
    "no_free_unit",
    "position_unknown",
    "unit_lost",
    "unit_isolated",
    "broker_lost",
    "override_pending",
}


class _AlertFile(Document, frozen=True, tag="ambuswarm alert list"):
    run: str
    alerts: tuple[Alert, ...]


def troubles(shell: BrokerShell) -> Iterator[Alert]:
    """All that is wrong now. An id depends only on the trouble, so all brokers agree on it."""
    fleet = fleet_state(shell)
    for record in shell.intake.state.calls.values():
        if record.is_waiting:
            yield from _call_troubles(fleet, record)
    yield from _fleet_troubles(shell, fleet)
    yield from _override_troubles(shell)


def _call_troubles(fleet: FleetState, record: CallRecord) -> Iterator[Alert]:
    call, now_s = record.call, fleet.time_s
    name = f"priority {call.priority} call {call.id}"
    target_s = fleet.region.rules.service.target_s[call.priority - 1]
    long_s = target_s + LONG_WAIT_S
    if late := [r for r in record.requests if r.is_waiting and now_s > r.requested_s + long_s]:
        needs = tallied(request.need for request in late)
        text = f"The {name} has waited over {long_s / 60:.0f} min for: {needs}."
        yield _alert("long_wait", text, late[0].requested_s + long_s, call=call.id)
    for action in record.actions:
        if MOVED_BY_RESENDING in action.detail and now_s < action.time_s + RESEND_WITHIN_S:
            text = (
                f"Call {call.id} was sent again with another place, and has moved. If there are "
                "two patients, take the first again: the story says where."
            )
            alert = _alert("call_moved", text, action.time_s, call=call.id)
            yield structs.replace(alert, id=f"{alert.id}:{action.time_s * 1000:.0f}")
    if call.priority == 1:
        view = fleet.call(record)
        if view.overdue:
            text = f"The {name} is past its target of {clock(target_s)}."
            yield _alert("overdue", text, view.due_s, call=call.id)
        for order in view.orders:
            if order.state == "unaccepted" and now_s > (at := order.dispatched_s + ACCEPT_WITHIN_S):
                text = f"{order.unit} has not accepted the {name}."
                yield _alert("unaccepted", text, at, call=call.id, unit=order.unit)


def _fleet_troubles(shell: BrokerShell, fleet: FleetState) -> Iterator[Alert]:
    intake, now_s = shell.intake, fleet.time_s
    hospitals = {place.name for place in shell.region.config.hospitals}
    if hospitals and hospitals <= {n.hospital for n in in_force(intake.notices().values(), now_s)}:
        text = "Every hospital is on diversion, so units will take patients to one all the same."
        yield _alert("all_diverted", text, now_s)
    if shell.clock.speed and not free_units(shell):
        yield _alert("no_free_unit", "No unit is free.", now_s)
    for unit, point in intake.state.units.items():
        if call_id := call_id_of(point.unanswered or ""):
            text = f"{unit} did not answer call {call_id}, and has left service."
            yield _alert("unanswered", text, point.time_s, unit=unit)
        if point.state is State.OFF_DUTY:
            continue
        if fleet.position_warning(point):
            text = f"The position of {unit} is not known, so it may be sent to the wrong calls."
            yield _alert("position_unknown", text, now_s, unit=unit)
        if unit not in intake.members:
            since_s = outage.start_s if (outage := intake.state.lost.get(unit)) else now_s
            yield _alert(
                "unit_lost", f"{unit} is out of contact with {shell.name}.", since_s, unit=unit
            )
        elif any(fault.kind == "no_peers" for fault in link_faults(shell, unit)):
            yield _alert("unit_isolated", f"{unit} can reach no other unit.", now_s, unit=unit)
    for name, peer in intake.replicator.peers.items():
        if not peer.is_in_reach:
            text = f"The link from {shell.name} to {name} is down."
            yield Alert(f"broker_lost:{name}", "broker_lost", text, None, None, now_s)


def _override_troubles(shell: BrokerShell) -> Iterator[Alert]:
    for override in shell.intake.overrides():
        unit, call_id = override.unit, override.call
        if override.reason:
            text = f"{unit} cannot be held to call {call_id}: {override.reason}."
            alert = _alert("override_refused", text, override.time_s, call=call_id, unit=unit)
            yield structs.replace(alert, id=f"{alert.id}:{override.version[0]}")
        elif override.state == "pending" and call_id is None:  # an assignment lapses instead
            text = f"{unit} has not yet heard what the dispatcher wants of it."
            yield _alert("override_pending", text, override.time_s, unit=unit)


def subject_of(alert_id: str) -> str:
    """The subject of the action that acknowledges an alert."""
    return f"the alert {alert_id}"


def _alert(
    kind: AlertKind, text: str, since_s: float, *, call: str | None = None, unit: str | None = None
) -> Alert:
    return Alert(":".join(filter(None, (kind, call, unit))), kind, text, call, unit, since_s)


class AlertList:
    """The alerts are stored in the state folder, so a restart neither drops nor repeats one."""

    def __init__(self, shell: BrokerShell, on_change: Callable[[Alert], None]) -> None:
        self._shell = shell
        self._on_change = on_change
        self._path = shell.state_folder / ALERTS_FILE
        self._alerts = {alert.id: alert for alert in self._read()}
        self._stored = tuple(self._alerts.values())
        self._seen: dict[str, tuple[Alert, float]] = {}  # each trouble as first seen, and when

    def present(self) -> list[Alert]:
        """Sorted with the unacknowledged first, then those not ended, and then by severity."""
        self._review()
        return sorted(
            self._alerts.values(),
            key=lambda one: (
                bool(one.acknowledged_by),
                one.ended_s is not None,
                _GRAVEST_FIRST.index(one.kind),
                one.raised_s,
            ),
        )

    def acknowledgements(self) -> dict[str, Acted]:
        """The latest acknowledgement of each subject, from any broker."""
        actions = self._shell.intake.state.actions
        return {action.subject: action for action in actions if action.verb == ACKNOWLEDGED}

    async def watching(self, _: web.Application) -> AsyncIterator[None]:
        task = asyncio.create_task(self._keep_looking())
        yield
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task
        self._store()

    async def _keep_looking(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            try:
                self._review()
                self._store()
            except Exception:  # what is only for display must not stop dispatch
                message = "The alerts failed."
                self._shell.counters.trouble("failed_displays", message, with_traceback=True)

    def _review(self) -> None:
        wall_s, alerts = time.monotonic(), self._alerts
        self._seen = {
            one.id: self._seen.get(one.id, (one, wall_s)) for one in troubles(self._shell)
        }
        for key, (trouble, since_s) in self._seen.items():
            is_new = key not in alerts or alerts[key].ended_s is not None
            if is_new and (trouble.kind not in _MUST_LAST or wall_s - since_s >= LASTING_S):
                self._change(trouble)
        acknowledgements = self.acknowledgements() if alerts else {}
        for key, alert in list(alerts.items()):
            action = acknowledgements.get(subject_of(key))
            if action and action.time_s >= alert.raised_s and not alert.acknowledged_by:
                self._change(alert := structs.replace(alert, acknowledged_by=action.by))
            if key not in self._seen and alert.ended_s is None:
                self._change(structs.replace(alert, ended_s=self._shell.clock.now_s()))
            if key not in self._seen and alert.acknowledged_by:
                del alerts[key]
        for key in [key for key in alerts if key not in self._seen][:-MAX_ENDED]:
            del alerts[key]

    def _change(self, alert: Alert) -> None:
        self._alerts[alert.id] = alert
        self._on_change(alert)

    def _read(self) -> tuple[Alert, ...]:
        if not self._path.exists():
            return ()
        try:
            content = read_limited(self._path, 2**26)
            stored = decode_document(content, _AlertFile, version=FORMAT_VERSION, source=self._path)
        except InputError:
            message = f"Cannot read {self._path}, so the alerts that had ended are forgotten."
            self._shell.counters.trouble("alerts_not_kept", message)
            return ()
        return stored.alerts if stored.run == self._shell.clock.run else ()

    def _store(self) -> None:
        if (alerts := tuple(self._alerts.values())) == self._stored:
            return
        content = encode_document(_AlertFile(FORMAT_VERSION, self._shell.clock.run, alerts))
        try:
            with replacing(self._path, mode=0o600) as draft:
                draft.write_bytes(content)
        except (InputError, OSError):
            self._shell.counters.trouble("alerts_not_kept", f"Cannot write {self._path}.")
        else:
            self._stored = alerts
