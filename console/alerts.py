"""Trouble that a dispatcher must see. An alert stays until it has ended and been acknowledged."""

from __future__ import annotations

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress

from aiohttp import web
from msgspec import structs

from ..broker.shell import BrokerShell
from ..core.errors import InputError
from ..core.vehicle import State
from ..runtime.documents import Document, decode_document, encode_document, read_limited
from ..runtime.files import replacing
from ..wire.messages import Acted
from .schemas import Alert, AlertKind
from .views import call_view, free_units, link_faults

FORMAT_VERSION = 1
ALERTS_FILE = "alerts.json"
ACCEPT_WITHIN_S = 30.0
LASTING_S = 5.0  # of the wall: a link that is down for less, as in a restart, is no news
MAX_ENDED = 1000
ACKNOWLEDGED = "acknowledged"

_LOOK_EVERY_S = 0.5
_MUST_LAST = {"no_free_unit", "unit_lost", "unit_isolated", "broker_lost", "override_pending"}


class _AlertFile(Document, frozen=True, tag="ambuswarm alert list"):
    run: str
    alerts: tuple[Alert, ...]


def troubles(shell: BrokerShell) -> Iterator[Alert]:
    """What is wrong now. An id follows from the trouble alone, so brokers agree on it."""
    yield from _call_troubles(shell)
    yield from _fleet_troubles(shell)
    yield from _override_troubles(shell)


def _call_troubles(shell: BrokerShell) -> Iterator[Alert]:
    intake, now_s = shell.intake, shell.clock.now_s()
    urgent = (r for r in intake.state.calls.values() if r.call.priority == 1 and r.is_waiting)
    for view in (call_view(shell, record) for record in urgent):
        if view.overdue:
            text = f"Urgent call {view.id} is overdue."
            yield _alert("overdue", text, view.due_s, call=view.id)
        for order in view.orders:
            if order.state == "unaccepted" and now_s > (at := order.dispatched_s + ACCEPT_WITHIN_S):
                text = f"{order.unit} has not accepted urgent call {view.id}."
                yield _alert("unaccepted", text, at, call=view.id, unit=order.unit)


def _fleet_troubles(shell: BrokerShell) -> Iterator[Alert]:
    intake, now_s = shell.intake, shell.clock.now_s()
    if shell.clock.speed and not free_units(shell):
        yield _alert("no_free_unit", "No unit is free.", now_s)
    for unit, point in intake.state.units.items():
        if point.state is State.OFF_DUTY:
            continue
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
    """Of the action that acknowledges it."""
    return f"the alert {alert_id}"


def _alert(
    kind: AlertKind, text: str, since_s: float, *, call: str | None = None, unit: str | None = None
) -> Alert:
    return Alert(":".join(filter(None, (kind, call, unit))), kind, text, call, unit, since_s)


class AlertList:
    """It is kept in the state folder, so that a restart neither drops an alert nor repeats one."""

    def __init__(self, shell: BrokerShell) -> None:
        self._shell = shell
        self._path = shell.state_folder / ALERTS_FILE
        self._alerts = {alert.id: alert for alert in self._read()}
        self._stored = tuple(self._alerts.values())
        self._seen: dict[str, tuple[Alert, float]] = {}  # each trouble as first seen, and when

    def present(self) -> list[Alert]:
        """Those that want acknowledging come first, then the newest."""
        self._review()
        return sorted(
            self._alerts.values(), key=lambda one: (bool(one.acknowledged_by), -one.raised_s)
        )

    def acknowledgements(self) -> dict[str, Acted]:
        """The latest by subject, from any broker."""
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
                alerts[key] = trouble
        acknowledgements = self.acknowledgements() if alerts else {}
        for key, alert in list(alerts.items()):
            action = acknowledgements.get(subject_of(key))
            if action and action.time_s >= alert.raised_s and not alert.acknowledged_by:
                alerts[key] = alert = structs.replace(alert, acknowledged_by=action.by)
            if key not in self._seen and alert.acknowledged_by:
                del alerts[key]
            elif key not in self._seen and alert.ended_s is None:
                alerts[key] = structs.replace(alert, ended_s=self._shell.clock.now_s())
        for key in [key for key in alerts if key not in self._seen][:-MAX_ENDED]:
            del alerts[key]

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
