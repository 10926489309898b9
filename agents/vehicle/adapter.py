"""Connects a real vehicle's GPS receiver and crew to the running agent."""

from __future__ import annotations

import asyncio
from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING

from ...core.notices import closed_edges
from ...core.region import RoutingCache, UnitSpec
from ...core.vehicle import Vehicle, VehicleStatus
from ...maps.names import MapNames
from ...runtime.addresses import Endpoint
from ...runtime.http import serving, url_of
from ...runtime.logs import log
from ..protocol.ambulance import Ambulance
from ..shell.process import AgentShell
from .crew import Crew, CrewRecord, CrewUpdate, read_crew_record
from .crew_api import crew_app
from .crew_streets import Square, closed_in, streets_in
from .crew_view import CrewView, closures_in_force
from .fixes import Fix
from .gpsd import watch_gpsd
from .locator import FixOutcome, Source
from .real_vehicle import RealVehicle

if TYPE_CHECKING:
    from ...runtime.tls import ServerCertificate

_CHECK_EVERY_S = 0.5
_TELL_EVERY_S = 5.0  # each update writes the record, and many vehicles store it on a memory card


@dataclass(kw_only=True, eq=False, repr=False)  # a repr would show the token
class RealVehicleAdapter:
    gpsd: Endpoint | None
    listen_at: Endpoint
    token: str | None
    certificate: ServerCertificate | None
    answer_within_s: float
    map_credit: str
    names: MapNames | None = None
    checks_fixes: bool = True

    def __post_init__(self) -> None:
        self._told_s = -inf  # when the agent was last told of the vehicle, and what it was told
        self._told_status: VehicleStatus | None = None
        self._told_summary: object = None

    def vehicle(
        self,
        routing: RoutingCache,
        spec: UnitSpec,
        status: VehicleStatus,
        saved_s: float,
        record: object,
    ) -> Vehicle:
        self._crew = Crew(
            routing,
            RealVehicle(routing, status, spec.type, saved_s),
            read_crew_record(record, saved_s),
            has_receiver=self.gpsd is not None,
            checks_fixes=self.checks_fixes,
            answer_within_s=self.answer_within_s,
        )
        self._view = CrewView(self._crew, self.names or MapNames(routing.region.graph))
        return self._crew.vehicle

    def record(self, brain: Ambulance, time_s: float) -> CrewRecord:
        self._crew.news.follow(brain, time_s)
        return self._crew.record()

    async def run(self, shell: AgentShell) -> None:
        self._shell = shell
        app = crew_app(self, self.token)
        async with serving(app, self.listen_at, certificate=self.certificate) as address:
            url = url_of(address, self.certificate)
            log.info(f"The crew's page is at {url}", extra={"fields": {"url": url}})
            async with asyncio.TaskGroup() as tasks:
                if self.gpsd:
                    tasks.create_task(watch_gpsd(self.gpsd.host, self.gpsd.port, self.take_fix))
                await self._keep_deadlines()

    def view(self) -> dict[str, object]:
        shell = self._shell
        return self._view.of(shell.brain, shell.now()) | {"alarms": shell.alarms}

    def apply(self, update: CrewUpdate) -> None:
        self._crew.apply(update, self._shell.now(), self._shell.brain)
        self._shell.tick()

    def unix_s(self) -> float:
        return self._shell.unix_s()

    def take_fix(self, fix: Fix, source: Source = "gpsd") -> FixOutcome:
        outcome = self._crew.locator.take(fix, source, self._shell.now(), self.unix_s())
        self._tell_agent()
        return outcome

    def streets(self, square: Square) -> dict[str, object]:
        graph = self._shell.routing.region.graph
        closures = closures_in_force(self._crew.vehicle.conditions, self._shell.now().scenario_s)
        return {
            "streets": streets_in(graph, square),
            "closed": closed_in(graph, square, closed_edges(graph, closures)),
            "credit": self.map_credit,
        }

    def _tell_agent(self) -> None:
        """Tells the agent at once of a change, and now and then of progress on the same route."""
        vehicle, now_s = self._crew.vehicle, self._shell.now().network_s
        status = vehicle.status
        summary = status.state, status.trip.vertices, vehicle.fix_status
        is_due = status is not self._told_status and now_s >= self._told_s + _TELL_EVERY_S
        if is_due or summary != self._told_summary:
            self._told_s, self._told_status, self._told_summary = now_s, status, summary
            self._shell.tick()

    async def _keep_deadlines(self) -> None:
        while True:
            await asyncio.sleep(_CHECK_EVERY_S)
            self._crew.locator.follow_time(self._shell.now())
            self._crew.check_deadline(self._shell.now())
            self._tell_agent()
