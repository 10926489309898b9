"""The API's operations on units."""

from __future__ import annotations

from aiohttp import web
from msgspec import UNSET

from ..broker.replication import unit_subject
from ..broker.shell import BrokerShell, Processes
from ..core.errors import RequestError
from ..core.rules import ANY_AMBULANCE
from ..core.vehicle import State
from ..runtime.http import json_response, read_json
from ..viewer.views import Status, UnitView
from ..wire.messages import Direction
from .changes import REFUSALS, ChangeGate
from .openapi import Operation
from .schemas import NewPost, UnitChange
from .views import names_of, roster_of, status_of, unit_names, unit_view

_UNKNOWN = {404: "No unit has this id."}
_NOT_LOCAL = _UNKNOWN | {409: "This broker does not run under `swarm`."}
_UNUSABLE = {
    409: "The unit has no patient to take to a hospital.",
    422: "The post or hospital is unknown, or the post is far from any road.",
}


class UnitRoutes:
    def __init__(self, shell: BrokerShell, changes: ChangeGate) -> None:
        self._shell = shell
        self._changes = changes

    @Operation("listUnits", "GET", "/api/units", list[UnitView])
    async def _units(self, _: web.Request) -> web.Response:
        """List units"""
        return json_response(roster_of(self._shell))

    @Operation("getUnit", "GET", "/api/units/{id}", UnitView, _UNKNOWN)
    async def _unit(self, request: web.Request) -> web.Response:
        """Read a unit"""
        return json_response(unit_view(self._shell, _named(request, unit_names(self._shell))))

    @Operation(
        "directUnit",
        "PATCH",
        "/api/units/{id}",
        UnitView,
        _UNKNOWN | REFUSALS | _UNUSABLE,
        takes=UnitChange,
    )
    async def _direct(self, request: web.Request) -> web.Response:
        """Take a unit out of service or back, or choose its post or its hospital"""
        change, shell, changes = await read_json(request, UnitChange), self._shell, self._changes
        unit = _named(request, unit_names(shell))
        if change == UnitChange():
            raise RequestError(400, "Give `out_of_service`, `post` or `hospital`.")
        wanted = None if change.post is UNSET else self._post_of(change.post)
        await changes.ready_for(request)
        changes.check_rate()
        known = shell.intake.state.directions.get(unit)
        old = known.direction if known else Direction(unit, (0, shell.name))
        is_out = old.is_out_of_service if change.out_of_service is UNSET else change.out_of_service
        post = old.post if change.post is UNSET else wanted
        hospital = old.hospital
        if change.hospital is not UNSET:
            hospital = self._choose_hospital(request, unit, change.hospital)
        now_s = shell.clock.now_s()
        shell.intake.direct(unit, now_s, is_out_of_service=is_out, post=post, hospital=hospital)
        if is_out != old.is_out_of_service:
            verb, detail = ("took", "out of service") if is_out else ("put", "back in service")
            changes.note(request, verb, f"unit {unit}", detail)
        if post != old.post:
            where = names_of(shell).position(*(post or old.post or (0.0, 0.0)))
            verb, detail = ("sent", "to") if post else ("released", "from its post at")
            changes.note(request, verb, f"unit {unit}", f"{detail} {where}")
        await changes.commit(unit_subject(unit))
        return json_response(unit_view(shell, unit))

    def _choose_hospital(self, request: web.Request, unit: str, given: str) -> tuple[str, str]:
        """Checks and journals the choice. Returns the unit's call and the hospital's name."""
        known = [place.name for place in self._shell.region.config.hospitals]
        name, view = self._changes.find_name(given, known, "hospital"), unit_view(self._shell, unit)
        if not view.call or view.state is State.HANDOVER or ANY_AMBULANCE not in view.meets:
            raise RequestError(409, f"{unit} has no patient to take to a hospital.")
        if name != (had := view.hospital or view.chosen_hospital):
            detail = f"to {name} in {unit}" + f", in place of {had}" * bool(had)
            self._changes.note(request, "sent the patient of", view.call, detail)
        return view.call, name

    def _post_of(self, post: str | NewPost | None) -> tuple[float, float] | None:
        if post is None:
            return None
        if isinstance(post, NewPost):
            self._changes.vertex_at(post.lat, post.lon)
            return post.lat, post.lon
        config = self._shell.region.config
        places = {place.name: place for place in (*config.hospitals, *config.stations)}
        place = places[self._changes.find_name(post, places, "station")]
        return place.lat, place.lon

    @Operation("killUnit", "POST", "/api/units/{id}/kill", Status, _NOT_LOCAL, is_for_admin=True)
    async def _kill(self, request: web.Request) -> web.Response:
        """Kill a process of a local swarm. Only a broker comes back by itself"""
        self._processes().kill(self._process_noted(request, "killed"))
        return json_response(status_of(self._shell))

    @Operation(
        "reviveUnit", "POST", "/api/units/{id}/revive", Status, _NOT_LOCAL, is_for_admin=True
    )
    async def _revive(self, request: web.Request) -> web.Response:
        """Start a killed unit of a local swarm again"""
        self._processes().revive(self._process_noted(request, "revived"))
        return json_response(status_of(self._shell))

    def _processes(self) -> Processes:
        if self._shell.processes is None:
            raise RequestError(409, "Only `ambuswarm swarm` can kill and revive its processes.")
        return self._shell.processes

    def _process_noted(self, request: web.Request, verb: str) -> str:
        """Journals the action before it is done, since the process to kill may be this one."""
        name = _named(request, [self._shell.name, *self._shell.peers, *self._shell.specs])
        self._changes.note(request, verb, f"the process of {name}")
        self._changes.store()
        return name


def _named(request: web.Request, names: list[str]) -> str:
    name = request.match_info["id"]
    if name not in names:
        raise RequestError(404, f"No unit is named {name[:200]}.")
    return name
