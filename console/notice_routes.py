"""The API's operations on road closures and hospitals' diversions."""

from __future__ import annotations

import asyncio
from zlib import crc32

from aiohttp import web

from ..broker.replication import notice_subject
from ..broker.shell import BrokerShell
from ..core.errors import InputError, RequestError
from ..core.notices import ALWAYS_S, Notice
from ..runtime.http import json_response, read_json
from ..scenario.closures import closure_notice
from ..viewer.views import ClosureView, DiversionView, new_id
from .changes import REFUSALS, ChangeGate
from .openapi import Operation
from .schemas import NewClosure, NewDiversion, NoticeTimes
from .views import fleet_state, names_of

USUAL_S = 12 * 3600.0
# A unit that joins gets every notice in one frame.
MAX_NOTICES = 500
MAX_EDGES = 50_000

_NOT_SET = REFUSALS | {422: "The street, area, hospital or time cannot be used."}
_NOT_LIFTED = REFUSALS | {404: "There is none such."}


class NoticeRoutes:
    def __init__(self, shell: BrokerShell, changes: ChangeGate) -> None:
        self._shell = shell
        self._changes = changes

    def closures(self) -> list[ClosureView]:
        fleet = fleet_state(self._shell)
        return [fleet.closure(one) for one in self._standing() if one.hospital is None]

    def diversions(self) -> list[DiversionView]:
        return [fleet_state(self._shell).diversion(one) for one in self._standing() if one.hospital]

    @Operation("listClosures", "GET", "/api/closures", list[ClosureView])
    async def _list_closures(self, _: web.Request) -> web.Response:
        """List the road closures that have not ended"""
        return json_response(self.closures())

    @Operation("listDiversions", "GET", "/api/diversions", list[DiversionView])
    async def _list_diversions(self, _: web.Request) -> web.Response:
        """List the diversions that have not ended"""
        return json_response(self.diversions())

    @Operation(
        "closeRoads",
        "POST",
        "/api/closures",
        ClosureView,
        _NOT_SET | {409: "A diversion has this id."},
        takes=NewClosure,
    )
    async def _close(self, request: web.Request) -> web.Response:
        """Close a street or an area"""
        new = await read_json(request, NewClosure)
        self._changes.check_rate()
        try:
            notice = await asyncio.to_thread(self._closure_of, new, *self._span(new))
        except InputError as error:
            raise RequestError(422, str(error)) from error
        notice = await self._issue(request, notice)
        return json_response(fleet_state(self._shell).closure(notice))

    def _closure_of(self, new: NewClosure, start_s: float, end_s: float) -> Notice:
        """This runs in a thread, since a box is tested against every road."""
        return closure_notice(
            new.id or new_id(),
            self._shell.region.graph,
            None if new.street is None else names_of(self._shell).map_names,
            street=new.street,
            box=new.box,
            start_s=start_s,
            end_s=end_s,
        )

    @Operation(
        "divertHospital", "POST", "/api/diversions", DiversionView, _NOT_SET, takes=NewDiversion
    )
    async def _divert(self, request: web.Request) -> web.Response:
        """Send patients past a hospital"""
        new = await read_json(request, NewDiversion)
        hospital = self._hospital(new.hospital, 422)
        self._changes.check_rate()
        notice = Notice(_diversion_id(hospital), *self._span(new), hospital=hospital)
        return json_response(fleet_state(self._shell).diversion(await self._issue(request, notice)))

    async def _issue(self, request: web.Request, notice: Notice) -> Notice:
        await self._changes.ready_for(request)
        intake = self._shell.intake
        known = intake.notices().get(notice.id)
        if known and known.hospital != notice.hospital:
            raise RequestError(409, f"The id {notice.id} is taken. Choose another.")
        others = [one.notice for key, one in intake.state.notices.items() if key != notice.id]
        edges = sum(len(one.edges) for one in (notice, *others))
        if len(others) >= MAX_NOTICES or edges > MAX_EDGES:
            raise RequestError(429, "Too much is closed already. Close one box for many streets.")
        notice = intake.issue(notice, self._shell.clock.now_s())
        minutes = f"for {(notice.end_s - notice.start_s) / 60:,.0f} min"
        self._changes.note(request, "set", self._words_for(notice), minutes)
        await self._changes.commit(notice_subject(notice.id))
        return notice

    @Operation("liftClosure", "DELETE", "/api/closures/{id}", list[ClosureView], _NOT_LIFTED)
    async def _lift_closure(self, request: web.Request) -> web.Response:
        """Lift a closure, and list those that are left"""
        await self._changes.ready_for(request)
        notice = self._shell.intake.notices().get(name := request.match_info["id"])
        if notice is None or notice.hospital:
            raise self._changes.unknown("closure", name)
        await self._lift(request, notice)
        return json_response(self.closures())

    @Operation(
        "liftDiversion", "DELETE", "/api/diversions/{hospital}", list[DiversionView], _NOT_LIFTED
    )
    async def _lift_diversion(self, request: web.Request) -> web.Response:
        """Lift a hospital's diversion, and list those that are left"""
        hospital = self._hospital(request.match_info["hospital"], 404)
        await self._changes.ready_for(request)
        for notice in self._standing():  # those that the scenario plans for later stay
            is_present = self._is_in_force(notice) or notice.id == _diversion_id(hospital)
            if notice.hospital == hospital and is_present:
                await self._lift(request, notice)
        return json_response(self.diversions())

    async def _lift(self, request: web.Request, notice: Notice) -> None:
        self._changes.check_rate()
        if self._shell.intake.lift(notice.id, self._shell.clock.now_s()):
            self._changes.note(request, "lifted", self._words_for(notice))
        await self._changes.commit(notice_subject(notice.id))

    def _hospital(self, name: str, status: int) -> str:
        known = [place.name for place in self._shell.region.config.hospitals]
        return self._changes.find_name(name, known, "hospital", status)

    def _span(self, span: NoticeTimes) -> tuple[float, float]:
        now_s = self._shell.clock.now_s()
        if span.for_s is not None and span.end_s is not None:
            raise RequestError(400, "Give `for_s` or `end_s`, not both.")
        start_s = now_s if span.start_s is None else span.start_s
        end_s = start_s + (span.for_s or USUAL_S) if span.end_s is None else span.end_s
        if not max(start_s, now_s) < end_s < ALWAYS_S:
            raise RequestError(
                422, f"It must end after it starts, and after now, which is {now_s:.0f} s."
            )
        return max(start_s, now_s), end_s

    def _standing(self) -> list[Notice]:
        now_s, notices = self._shell.clock.now_s(), self._shell.intake.notices().values()
        standing = (one for one in notices if one.end_s > max(now_s, one.start_s))
        return sorted(standing, key=lambda one: (one.start_s, one.id))

    def _is_in_force(self, notice: Notice) -> bool:
        return notice.start_s <= self._shell.clock.now_s() < notice.end_s

    def _words_for(self, notice: Notice) -> str:
        if notice.hospital:
            return f"the diversion of {notice.hospital}"
        return f"the closure of {names_of(self._shell).closure(notice)}"


def _diversion_id(hospital: str) -> str:
    return f"diversion-{crc32(hospital.encode()):08x}"
