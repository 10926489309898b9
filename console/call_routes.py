"""The API's operations on calls."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Annotated, TypeVar

from aiohttp import web
from msgspec import UNSET, Meta, Struct, UnsetType, structs

from ..broker.archive import is_finished
from ..broker.shell import BrokerShell
from ..core.calls import Call
from ..core.errors import RequestError
from ..core.wording import listed
from ..records.run import CallRecord
from ..runtime.http import json_response, read_json, read_query
from ..viewer.routes import CallQuery
from ..viewer.views import CallView, new_id
from ..wire.messages import MAX_ALL_NOTES_LENGTH
from .changes import REFUSALS, ChangeGate
from .corrections import CallEdit, apply_edit, edit_in_repeat, too_late
from .inquiry import live_account
from .openapi import Operation
from .schemas import (
    DetailsChange,
    Explanation,
    NeedsChange,
    NewCall,
    NewNote,
    PriorityChange,
    UnitChoice,
    WrongArrival,
)
from .views import call_view, needs_served, unit_names

MAX_UNREACHED_CALLS = 10_000
MAX_NOTES = 200  # of one call

_UNKNOWN = {404: "No call has this id."}
_NOT_CHANGED = _UNKNOWN | REFUSALS | {409: "The call is past changing."}
_SUBMITTED = {
    200: "The call was there already, and has been corrected if need be.",
    201: "The call is in the journal.",
    409: "Another call has this id.",
    422: "The place is too far from any road, or a need is unknown.",
}

Value = TypeVar("Value")


class StoryQuery(Struct):
    private: Annotated[bool, Meta(description="With each address and note, old and new.")] = False


class CallRoutes:
    def __init__(self, shell: BrokerShell, changes: ChangeGate) -> None:
        self._shell = shell
        self._changes = changes

    @Operation("submitCall", "POST", "/api/calls", CallView, _SUBMITTED | REFUSALS, takes=NewCall)
    async def _submit(self, request: web.Request) -> web.Response:
        """Submit a call"""
        new, shell = await read_json(request, NewCall), self._shell
        new.needs = self._needs(new.needs)
        await self._changes.ready_for(request)
        if new.id and (known := shell.call_record(new.id)):
            if edit := edit_in_repeat(shell, known, new, self._changes.author(request)):
                return await self._edit(request, edit, new.id)
            return await self._committed(new.id)
        self._changes.check_rate()
        if len(shell.intake.state.unreached) >= MAX_UNREACHED_CALLS:
            raise RequestError(429, f"{MAX_UNREACHED_CALLS:,} calls are waiting already.")
        call = self._as_call(new)
        shell.intake.submit(call)
        shell.intake.describe(call.id, new.address, new.notes, call.received_s)
        self._changes.note(request, "took", call.id, f"at priority {call.priority}")
        return await self._committed(call.id, 201)

    def _as_call(self, new: NewCall) -> Call:
        shell = self._shell
        vertex = self._changes.vertex_at(new.lat, new.lon)
        call_id = new.id or self._unused_id()
        usual = shell.kit.care_of(call_id, new.priority)
        care = structs.replace(
            usual,
            on_scene_s=usual.on_scene_s if new.on_scene_s is UNSET else new.on_scene_s,
            handover_s=usual.handover_s if new.handover_s is UNSET else new.handover_s,
        )
        now_s = shell.clock.now_s()
        return Call(call_id, now_s, new.lat, new.lon, vertex, new.priority, care, needs=new.needs)

    def _needs(self, given: Sequence[str]) -> tuple[str, ...]:
        known = needs_served(self._shell) if given else []
        return tuple(self._changes.find_name(need, known, "need") for need in given)

    def _unused_id(self) -> str:
        while self._shell.call_record(call_id := new_id()):
            pass
        return call_id

    @Operation(
        "changePriority",
        "PATCH",
        "/api/calls/{id}",
        CallView,
        _NOT_CHANGED | {422: _SUBMITTED[422]},
        takes=PriorityChange,
    )
    async def _correct(self, request: web.Request) -> web.Response:
        """Move a call, or change its priority, its needs or its address"""
        change = await read_json(request, PriorityChange)
        lat, lon = _given(change.lat), _given(change.lon)
        if change == PriorityChange() or (lat is None) != (lon is None):
            raise RequestError(400, "Give `priority`, `needs`, `address`, or both `lat` and `lon`.")
        place = None if lat is None or lon is None else (lat, lon)
        needs = self._needs(_given(change.needs) or ())
        edit = CallEdit(place, _given(change.priority), needs, _given(change.address))
        return await self._edit(request, edit)

    @Operation(
        "changeNeeds",
        "PUT",
        "/api/calls/{id}/needs",
        CallView,
        _NOT_CHANGED | {422: "A need is unknown."},
        takes=NeedsChange,
    )
    async def _set_needs(self, request: web.Request) -> web.Response:
        """Change the needs of an open call"""
        change = await read_json(request, NeedsChange)
        return await self._edit(request, CallEdit(needs=self._needs(change.needs)))

    @Operation(
        "changeDetails",
        "PATCH",
        "/api/calls/{id}/details",
        CallView,
        _UNKNOWN | REFUSALS,
        takes=DetailsChange,
    )
    async def _describe(self, request: web.Request) -> web.Response:
        """Change the words of a call's address, or the notes that it came with"""
        change = await read_json(request, DetailsChange)
        edit = CallEdit(address=_given(change.address), notes=_given(change.notes))
        return await self._edit(request, edit)

    async def _edit(self, request: web.Request, edit: CallEdit, call_id: str = "") -> web.Response:
        record = await self._to_change(request, call_id)
        apply_edit(self._shell, self._changes, record, edit, self._changes.author(request))
        return await self._committed(record.call.id)

    @Operation(
        "addNote",
        "POST",
        "/api/calls/{id}/notes",
        CallView,
        _UNKNOWN | REFUSALS | {409: "The call has no room for more notes."},
        takes=NewNote,
    )
    async def _add_note(self, request: web.Request) -> web.Response:
        """Add a note to a call"""
        note, shell = await read_json(request, NewNote), self._shell
        if not (text := note.text.strip()):
            raise RequestError(400, "The note is empty.")
        record, note_id = await self._to_change(request), note.id or new_id()
        if known := next((one for one in record.added_notes if one.id == note_id), None):
            if known.text != text:
                raise RequestError(409, f"Another note has the id {note_id}.")
        elif (
            len(record.notes + text) >= MAX_ALL_NOTES_LENGTH or len(record.added_notes) >= MAX_NOTES
        ):
            limits = f"{MAX_NOTES} notes, of {MAX_ALL_NOTES_LENGTH:,} characters in all"
            raise RequestError(409, f"A call has room for {limits}. This one was not added.")
        by = self._changes.author(request)
        shell.intake.add_note(record.call.id, by, text, shell.clock.now_s(), note_id)
        return await self._changed(request, record, "added a note to")

    @Operation(
        "undoArrival",
        "POST",
        "/api/calls/{id}/undo-arrival",
        CallView,
        _NOT_CHANGED | {422: "The unit is unknown."},
        takes=WrongArrival,
    )
    async def _undo_arrival(self, request: web.Request) -> web.Response:
        """Say that a unit has not reached the patient after all"""
        wrong, shell = await read_json(request, WrongArrival), self._shell
        unit = self._changes.find_name(wrong.unit, unit_names(shell), "unit")
        record = await self._to_change(request)
        call_id, orders = record.call.id, [one for one in record.responses if one.unit == unit]
        if any(o.arrived_s is not None and wrong.arrived_s in (None, o.arrived_s) for o in orders):
            if not shell.intake.undo_arrival(call_id, unit, shell.clock.now_s()):
                raise RequestError(409, f"{unit} has left call {call_id} for a hospital already.")
        elif not any(order.is_void for order in orders):  # or else this is a repeat
            raise RequestError(409, f"{unit} has not said that it reached call {call_id}.")
        return await self._changed(request, record, f"undid the arrival of {unit} at")

    @Operation(
        "assignCall",
        "POST",
        "/api/calls/{id}/assign",
        CallView,
        _NOT_CHANGED | {422: "The unit or the need is unknown."},
        takes=UnitChoice,
    )
    async def _assign(self, request: web.Request) -> web.Response:
        """Choose a call's unit and hold it, or hand the call back to the auction"""
        choice, shell = await read_json(request, UnitChoice), self._shell
        unit = choice.unit and self._changes.find_name(choice.unit, unit_names(shell), "unit")
        need = choice.need and self._needs([choice.need])[0]
        record = await self._to_change(request)
        if not shell.intake.assign(record.call.id, unit, shell.clock.now_s(), need):
            if record.is_waiting:
                raise RequestError(409, f"Call {record.call.id} has no unmet need {need}.")
            raise too_late(record)
        if unit is None:
            return await self._changed(request, record, "handed", "back to the auction")
        requests = self._find(record.call.id).requests
        chosen = {one.id for one in requests if one.override and one.override.unit == unit}
        had = [r.unit for r in record.requests if r.id in chosen and r.unit not in (None, unit)]
        detail = f"to {unit}" + f" in place of {listed(had)}" * bool(had)
        return await self._changed(request, record, "assigned", detail)

    @Operation("cancelCall", "POST", "/api/calls/{id}/cancel", CallView, _NOT_CHANGED)
    async def _cancel(self, request: web.Request) -> web.Response:
        """Cancel a call, or once a unit has come, the needs that are left"""
        record, shell = await self._to_change(request), self._shell
        is_repeat = record.cancelled_s is not None or any(
            action.verb.startswith("cancelled") for action in record.actions
        )
        if not (shell.intake.cancel(record.call.id, shell.clock.now_s()) or is_repeat):
            raise too_late(record)
        verb = "cancelled" if record.arrived_s is None else "cancelled the rest of"
        return await self._changed(request, record, verb)

    @Operation(
        "explainCall", "GET", "/api/calls/{id}/explain", Explanation, _UNKNOWN, query=StoryQuery
    )
    async def _explain(self, request: web.Request) -> web.Response:
        """Tell a call's story"""
        record, query = self._find(request.match_info["id"]), read_query(request, StoryQuery)
        return json_response(Explanation(live_account(self._shell, record, query.private)))

    async def _changed(
        self, request: web.Request, before: CallRecord, verb: str, detail: str = ""
    ) -> web.Response:
        """Journals the action unless the call is unchanged, as it is after a repeated request."""
        if self._find(before.call.id) != before:
            self._changes.note(request, verb, before.call.id, detail)
        return await self._committed(before.call.id)

    async def _to_change(self, request: web.Request, call_id: str = "") -> CallRecord:
        await self._changes.ready_for(request)
        record = self._find(call_id or request.match_info["id"])
        self._changes.check_rate()
        return record

    async def _committed(self, call_id: str, status: int = 200) -> web.Response:
        await self._changes.commit(call_id)
        view = call_view(self._shell, self._find(call_id))
        view.on_one_disk = self._shell.intake.is_on_one_disk(call_id)
        return json_response(view, status)

    def _find(self, call_id: str) -> CallRecord:
        if (record := self._shell.call_record(call_id)) is None:
            raise self._changes.unknown("call", call_id)
        return record

    @Operation("getCall", "GET", "/api/calls/{id}", CallView, _UNKNOWN)
    async def _call(self, request: web.Request) -> web.Response:
        """Read a call"""
        return json_response(call_view(self._shell, self._find(request.match_info["id"])))

    @Operation(
        "listCalls",
        "GET",
        "/api/calls",
        list[CallView],
        {400: "A parameter is not valid."} | _UNKNOWN,
        query=CallQuery,
    )
    async def _calls(self, request: web.Request) -> web.Response:
        """List or find calls, finished ones too, the newest first"""
        query, shell = read_query(request, CallQuery), self._shell
        before = self._find(query.before).call.id if query.before else None
        since_s, until_s = query.span_s(shell.region.timetable)
        is_search = bool(query.q.strip() or query.since or query.until)
        if query.open and (before or is_search):
            raise RequestError(400, "`open` goes with no other parameter but `limit`.")
        if query.open:
            records = [r for r in reversed(shell.intake.state.calls.values()) if not is_finished(r)]
        elif is_search:
            find = shell.journal.find_calls
            records = find(query.q, since_s, until_s, limit=query.limit, before=before)
        else:
            records = shell.journal.calls(limit=query.limit, before=before)
        return json_response([call_view(shell, record) for record in records[: query.limit]])


def _given(value: Value | UnsetType) -> Value | None:
    return None if value is UNSET else value
