"""The broker's HTTP API. `docs/reference/http-api.md` is its manual."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from ..broker.shell import BrokerShell
from ..runtime.http import MAX_BODY_BYTES, guard, is_page_file, json_response
from ..viewer.views import Alert, Board, Status
from .access import Access
from .alerts import ACKNOWLEDGED, AlertList, subject_of
from .broker_events import BrokerEvents
from .call_routes import CallRoutes
from .changes import REFUSALS, ChangeGate
from .event_stream import MAX_READERS, EventStream
from .failover import origins_of, share_with
from .live_map import add_page
from .notice_routes import NoticeRoutes
from .openapi import Operation, describe, routes_of
from .places import PlaceFinder
from .prometheus import BrokerCollector
from .schemas import Health, ServiceView
from .unit_routes import UnitRoutes
from .views import queue_of, roster_of, service_view, status_of
from .webhooks import Webhook


def build_app(
    shell: BrokerShell,
    *,
    token: str | None,
    named_tokens: Path | None = None,
    webhooks: Sequence[Webhook] = (),
) -> web.Application:
    """`shell` must be running. Named tokens count only where the broker has one of its own."""
    access = Access(token, named_tokens, shell.counters)
    events = EventStream(
        shell.state_folder,
        shell.counters,
        status=lambda: status_of(shell),
        admits=access.admits,
        webhooks=webhooks,
        keep_s=shell.keep_s / shell.schedule.speed,
    )
    producer = BrokerEvents(shell, events)
    alerts = AlertList(shell, producer.tell_of)
    routes = _Api(shell, access, events, alerts).routes
    public = {operation.path for operation, _ in routes if operation.is_public}
    origins = origins_of(shell.peer_urls.values())
    protection = guard(
        token,
        is_public=lambda path: path in public or is_page_file(path),
        admits=access.admits,
        origins=origins,
    )
    app = web.Application(middlewares=[protection], client_max_size=MAX_BODY_BYTES)
    for operation, serve in routes:
        app.router.add_route(operation.method, operation.route, _checked(operation, serve, access))
    app.cleanup_ctx.extend([producer.following, alerts.watching])
    events.add_to(app)
    add_page(app, shell)
    share_with(app, origins)
    return app


def _checked(operation: Operation, serve: Handler, access: Access) -> Handler:
    async def handler(request: web.Request) -> web.StreamResponse:
        if not operation.is_public:
            access.require(request, operation.role)
        return await serve(request)

    return handler


class _Api:
    def __init__(
        self, shell: BrokerShell, access: Access, events: EventStream, alerts: AlertList
    ) -> None:
        self._shell = shell
        self._access = access
        self._events = events
        self._alerts = alerts
        self._changes = changes = ChangeGate(shell, access)
        self._notices = NoticeRoutes(shell, changes)
        self._figures = BrokerCollector(shell, alerts, self._notices)
        calls, units = CallRoutes(shell, changes), UnitRoutes(shell, changes)
        self.routes = routes_of(calls, units, self._notices, PlaceFinder(shell), self)

    @Operation("getBoard", "GET", "/api/board", Board)
    async def _board(self, request: web.Request) -> web.Response:
        """Read the whole board"""
        shell, notices = self._shell, self._notices
        board = Board(
            status_of(shell),
            queue_of(shell),
            roster_of(shell),
            self._alerts.present(),
            notices.closures(),
            notices.diversions(),
            self._access.require(request, "view"),
        )
        return json_response(board)

    @Operation("getService", "GET", "/api/service", ServiceView)
    async def _service(self, _: web.Request) -> web.Response:
        """Read the needs, hospitals, stations and targets"""
        return json_response(service_view(self._shell))

    @Operation("listAlerts", "GET", "/api/alerts", list[Alert])
    async def _list_alerts(self, _: web.Request) -> web.Response:
        """List alerts"""
        return json_response(self._alerts.present())

    @Operation(
        "acknowledgeAlert",
        "POST",
        "/api/alerts/{id}/acknowledge",
        list[Alert],
        REFUSALS | {404: "No alert has this id."},
    )
    async def _acknowledge(self, request: web.Request) -> web.Response:
        """Acknowledge an alert at every broker, and list those that are left"""
        alert_id, changes = request.match_info["id"], self._changes
        changes.check_rate()
        alert = next((one for one in self._alerts.present() if one.id == alert_id), None)
        if alert is None and subject_of(alert_id) not in self._alerts.acknowledgements():
            raise changes.unknown("alert", alert_id)
        if alert and not alert.acknowledged_by:
            changes.note(request, ACKNOWLEDGED, subject_of(alert_id))
            changes.store()
        return json_response(self._alerts.present())

    @Operation("getStatus", "GET", "/api/status", Status)
    async def _status(self, _: web.Request) -> web.Response:
        """Read totals"""
        return json_response(status_of(self._shell))

    @Operation("getOpenApi", "GET", "/openapi.json", "application/json", is_public=True)
    async def _describe(self, _: web.Request) -> web.Response:
        """This description"""
        return json_response(describe(self.routes))

    @Operation(
        "streamEvents",
        "GET",
        "/api/events",
        "text/event-stream",
        {429: f"{MAX_READERS} clients are reading already."},
    )
    async def _stream(self, request: web.Request) -> web.StreamResponse:
        """Server-sent events: `status`, then `call`, `unit`, `auction` and `alert`"""
        return await self._events.serve(request)

    @Operation("getMetrics", "GET", "/metrics", "text/plain")
    async def _metrics(self, request: web.Request) -> web.Response:
        """Prometheus"""
        return await self._figures.serve(request)

    @Operation("getHealth", "GET", "/health", Health, is_public=True)
    async def _health(self, _: web.Request) -> web.Response:
        """Is it up?"""
        return json_response(Health())
