"""A real vehicle's receiver and crew, wired to the running agent."""

from __future__ import annotations

import asyncio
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
        names: MapNames | None = None,
        checks_fixes: bool = True,
    ) -> None:
        self._gpsd = gpsd
        self._listen_at = listen_at
        self._token = token
        self._certificate = certificate
        self._answer_within_s = answer_within_s
        self._map_credit = map_credit
        self._names = names
        self._checks_fixes = checks_fixes
        self._told_s = -inf
        self._told_status: VehicleStatus | None = None
        self._told_gist: object = None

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
            has_receiver=self._gpsd is not None,
            checks_fixes=self._checks_fixes,
            answer_within_s=self._answer_within_s,
        )
        self._view = CrewView(self._crew, self._names or MapNames(routing.region.graph))
        return self._crew.vehicle

    def record(self, brain: Ambulance, time_s: float) -> CrewRecord:
        self._crew.news.follow(brain, time_s)
        return self._crew.record()

    async def run(self, shell: AgentShell) -> None:
        self._shell = shell
        app = crew_app(self, self._token)
        async with serving(app, self._listen_at, certificate=self._certificate) as address:
            url = url_of(address, self._certificate)
            log.info(f"The crew's page is at {url}", extra={"fields": {"url": url}})
            async with asyncio.TaskGroup() as tasks:
                if self._gpsd:
                    tasks.create_task(watch_gpsd(self._gpsd.host, self._gpsd.port, self.take_fix))
                await self._keep_deadlines()

    def view(self) -> dict[str, object]:
        shell = self._shell
        return self._view.of(shell.brain, shell.now()) | {"alarms": shell.alarms}

    def hear(self, word: CrewUpdate) -> None:
        self._crew.hear(word, self._shell.now(), self._shell.brain)
        self._shell.tick()

    def unix_s(self) -> float:
        return self._shell.unix_s()

    def take_fix(self, fix: Fix, source: Source = "gpsd") -> FixOutcome:
        outcome = self._crew.locator.take(fix, source, self._shell.now(), self.unix_s())
        self._tell_brain()
        return outcome

    def streets(self, square: Square) -> dict[str, object]:
        graph = self._shell.routing.region.graph
        closures = closures_in_force(self._crew.vehicle.conditions, self._shell.now().scenario_s)
        return {
            "streets": streets_in(graph, square),
            "closed": closed_in(graph, square, closed_edges(graph, closures)),
            "credit": self._map_credit,
        }

    def _tell_brain(self) -> None:
        """At once of a change, and now and then of progress along the same route."""
        vehicle, now_s = self._crew.vehicle, self._shell.now().network_s
        status = vehicle.status
        gist = status.state, status.trip.vertices, vehicle.fix_status
        is_due = status is not self._told_status and now_s >= self._told_s + _TELL_EVERY_S
        if is_due or gist != self._told_gist:
            self._told_s, self._told_status, self._told_gist = now_s, status, gist
            self._shell.tick()

    async def _keep_deadlines(self) -> None:
        while True:
            await asyncio.sleep(_CHECK_EVERY_S)
            self._crew.locator.follow_time(self._shell.now())
            self._crew.check_deadline(self._shell.now())
            self._tell_brain()
