"""A real vehicle's receiver and crew, wired to the running agent."""

from __future__ import annotations

import asyncio
from math import inf
from typing import TYPE_CHECKING

from ...core.region import RoutingCache
from ...core.vehicle import Vehicle, VehicleStatus
from ...runtime.addresses import Endpoint
from ...runtime.http import serving, url_of
from ...runtime.logs import log
from ..shell.process import AgentShell
from .crew import Crew, CrewUpdate
from .crew_api import crew_app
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

    def vehicle(self, routing: RoutingCache, status: VehicleStatus, time_s: float) -> Vehicle:
        self._crew = Crew(
            routing,
            RealVehicle(routing, status),
            has_receiver=self._gpsd is not None,
            answer_within_s=self._answer_within_s,
        )
        return self._crew.vehicle

    async def run(self, shell: AgentShell) -> None:
        self._shell = shell
        app = crew_app(
            view=self._view,
            hear=self._hear,
            token=self._token,
            graph=shell.routing.region.graph,
            credit=self._map_credit,
        )
        async with serving(app, self._listen_at, certificate=self._certificate) as address:
            url = url_of(address, self._certificate)
            log.info(f"The crew's page is at {url}", extra={"fields": {"url": url}})
            async with asyncio.TaskGroup() as tasks:
                if self._gpsd:
                    tasks.create_task(watch_gpsd(self._gpsd.host, self._gpsd.port, self._take_fix))
                await self._keep_deadlines()

    def _view(self) -> dict[str, object]:
        shell = self._shell
        view = self._crew.view(shell.spec.id, shell.brain.next_call, shell.now())
        return view | {"alarms": shell.alarms}

    def _hear(self, word: CrewUpdate) -> None:
        self._crew.hear(word, self._shell.now())
        self._shell.tick()

    def _take_fix(self, fix: Fix) -> None:
        now, vehicle = self._shell.now(), self._crew.vehicle
        before = vehicle.status
        self._crew.take_fix(fix, now)
        has_turned = vehicle.status.trip.vertices != before.trip.vertices
        is_due = vehicle.status is not before and now.network_s >= self._told_s + _TELL_EVERY_S
        if has_turned or is_due:
            self._told_s = now.network_s
            self._shell.tick()

    async def _keep_deadlines(self) -> None:
        while True:
            await asyncio.sleep(_CHECK_EVERY_S)
            if self._crew.check_deadlines(self._shell.now()):
                self._shell.tick()
