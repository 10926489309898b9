"""A real vehicle's receiver and crew, wired to the running agent."""

from __future__ import annotations

import asyncio
from math import inf
from typing import TYPE_CHECKING

from ...core.notices import closed_edges
from ...core.region import RoutingCache, UnitSpec
from ...core.vehicle import Vehicle, VehicleStatus
from ...runtime.addresses import Endpoint
from ...runtime.http import serving, url_of
from ...runtime.logs import log
from ..shell.process import AgentShell
from .crew import Crew, CrewUpdate, FixOutcome, PhoneReading, Source
from .crew_api import crew_app
from .crew_streets import Square, closed_in, streets_in
from .crew_view import CrewView, closures_in_force
from .gpsd import watch_gpsd
from .map_matching import Fix
from .real_vehicle import RealVehicle

if TYPE_CHECKING:
    from ...runtime.tls import ServerCertificate

_CHECK_EVERY_S = 0.5
_TELL_EVERY_S = 5.0  # each telling writes the record, and many of these run from a memory card


class RealVehicleAdapter:
    def __init__(
        self,
        *,
        gpsd: Endpoint | None,
        listen_at: Endpoint,
        token: str | None,
        certificate: ServerCertificate | None,
        answer_within_s: float,
        map_credit: str,
    ) -> None:
        self._gpsd = gpsd
        self._listen_at = listen_at
        self._token = token
        self._certificate = certificate
        self._answer_within_s = answer_within_s
        self._map_credit = map_credit
        self._told_s = -inf

    def vehicle(self, routing: RoutingCache, spec: UnitSpec, status: VehicleStatus) -> Vehicle:
        self._crew = Crew(
            routing,
            RealVehicle(routing, status, spec.type),
            has_receiver=self._gpsd is not None,
            answer_within_s=self._answer_within_s,
        )
        self._view = CrewView(self._crew)
        return self._crew.vehicle

    async def run(self, shell: AgentShell) -> None:
        self._shell = shell
        app = crew_app(self, self._token)
        async with serving(app, self._listen_at, certificate=self._certificate) as address:
            url = url_of(address, self._certificate)
            log.info(f"The crew's page is at {url}", extra={"fields": {"url": url}})
            async with asyncio.TaskGroup() as tasks:
                if self._gpsd:
                    tasks.create_task(watch_gpsd(self._gpsd.host, self._gpsd.port, self._take_fix))
                await self._keep_deadlines()

    def view(self) -> dict[str, object]:
        shell = self._shell
        return self._view.of(shell.brain, shell.now()) | {"alarms": shell.alarms}

    def hear(self, word: CrewUpdate) -> None:
        self._crew.hear(word, self._shell.now(), self._shell.brain.order_change)
        self._shell.tick()

    def take_reading(self, reading: PhoneReading) -> FixOutcome:
        fix = reading.fix()
        return self._take_fix(fix, "phone") if fix else "too_rough"

    def streets(self, square: Square) -> dict[str, object]:
        graph = self._shell.routing.region.graph
        closures = closures_in_force(self._crew.vehicle.conditions, self._shell.now().scenario_s)
        return {
            "streets": streets_in(graph, square),
            "closed": closed_in(graph, square, closed_edges(graph, closures)),
            "credit": self._map_credit,
        }

    def _take_fix(self, fix: Fix, source: Source = "gpsd") -> FixOutcome:
        now, vehicle = self._shell.now(), self._crew.vehicle
        before = vehicle.status
        outcome = self._crew.take_fix(fix, now, source)
        has_turned = vehicle.status.trip.vertices != before.trip.vertices
        is_due = vehicle.status is not before and now.network_s >= self._told_s + _TELL_EVERY_S
        if has_turned or is_due:
            self._told_s = now.network_s
            self._shell.tick()
        return outcome

    async def _keep_deadlines(self) -> None:
        while True:
            await asyncio.sleep(_CHECK_EVERY_S)
            if self._crew.check_deadlines(self._shell.now()):
                self._shell.tick()
