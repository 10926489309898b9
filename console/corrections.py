"""Changes to a call's place, priority, needs and text, however they were asked for."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..broker.archive import is_finished
from ..broker.shell import BrokerShell
from ..core.errors import RequestError
from ..core.wording import listed, tallied
from ..records.explain import MOVED, needs_change, needs_over_time, priority_change
from ..records.run import CallRecord
from ..viewer.board import call_state
from ..wire.entries import Described, Moved, Received
from .changes import ChangeGate
from .schemas import NewCall

RESEND_WITHIN_S = 600.0  # in real time
MOVED_BY_RESENDING = "as it was sent again"  # in an action's detail

Value = TypeVar("Value")


@dataclass(frozen=True)
class CallEdit:
    """None leaves a field as it is."""

    place: tuple[float, float] | None = None
    priority: int | None = None
    needs: Sequence[str] | None = None
    address: str | None = None
    notes: str | None = None  # those that the call came with
    is_resent: bool = False


def too_late(record: CallRecord) -> RequestError:
    return RequestError(409, f"Call {record.call.id} has been {call_state(record)} already.")


def edit_in_repeat(
    shell: BrokerShell, record: CallRecord, new: NewCall, by: str
) -> CallEdit | None:
    """What a call that is sent again changes, if anything.

    A value that the call has ever had is a retry's, and must not undo a later correction. A new
    value is a correction only if its sender can still be taking that call. Or else another patient
    has been given an old id, and neither may be lost.
    """
    entries = shell.intake.state.about(record.call.id)
    versions = [entry.call for entry in entries if isinstance(entry, Received)]
    moves = [entry for entry in entries if isinstance(entry, Moved)]
    texts = [entry.details for entry in entries if isinstance(entry, Described)]
    places = [(one.lat, one.lon) for one in versions] + [(one.lat, one.lon) for one in moves]
    place = _if_new((new.lat, new.lon), places)
    priority = _if_new(new.priority, [call.priority for call in versions])
    needs = _if_new(sorted(new.needs), [[], *(sorted(had) for _, had in needs_over_time(record))])
    address = _if_new(new.address, ["", *(details.address for details in texts)])
    notes = _if_new(new.notes, ["", *(details.notes for details in texts)])
    if not (place or priority or needs or address or notes):
        return None
    age_s = (shell.clock.now_s() - record.call.received_s) / max(shell.clock.speed, 1.0)
    obstacles = {
        f"has been {call_state(record)}": is_finished(record) or (place and record.arrived_s),
        f"came in over {RESEND_WITHIN_S / 60:g} minutes ago": age_s > RESEND_WITHIN_S,
        "was taken by someone else": ("took", by) not in [(a.verb, a.by) for a in record.actions],
    }
    if obstacle := next((words for words, holds in obstacles.items() if holds), None):
        raise RequestError(
            409,
            f"A different call named {new.id} {obstacle}. Nothing was changed. Send a new call "
            "under a new id, or correct that call itself.",
        )
    if priority and not needs:
        needs = record.needs if new.needs else shell.intake.requests.needs_at(record, priority)
    return CallEdit(place, priority, needs, address, notes, is_resent=True)


def _if_new(value: Value, had: list[Value]) -> Value | None:
    return None if value in had else value


def apply_edit(
    shell: BrokerShell, changes: ChangeGate, record: CallRecord, edit: CallEdit, by: str
) -> None:
    """Applies the whole edit or none of it.

    Each changed value is journalled as an action, with the old and the new value unless those are
    private.
    """
    intake, call, now_s = shell.intake, record.call, shell.clock.now_s()
    _check(record, edit)

    def note(verb: str, detail: str = "") -> None:
        intake.note_action(by, verb, call.id, detail, now_s)

    if edit.place and edit.place != (call.lat, call.lon):
        if not intake.move(call.id, *edit.place, changes.vertex_at(*edit.place), now_s):
            if record.hospital:
                raise RequestError(409, f"The patient of call {call.id} has left for hospital.")
            raise too_late(record)
        old, new = (call.lat, call.lon), edit.place
        old_m, new_m = shell.region.graph.project_m(*np.array([old, new]).T)
        how = f"by {np.hypot(*(new_m - old_m)) / 1000:,.2f} km"
        how += f" {MOVED_BY_RESENDING}" * edit.is_resent
        note(MOVED, "{}, from {:.5f}, {:.5f} to {:.5f}, {:.5f}".format(how, *old, *new))
    if edit.priority:
        intake.reprioritise(call.id, edit.priority, now_s, edit.needs)
    elif edit.needs:
        intake.set_needs(call.id, edit.needs, now_s)
    address = record.address if edit.address is None else edit.address
    intake.describe(
        call.id, address, record.first_notes if edit.notes is None else edit.notes, now_s
    )
    after = intake.state.record(call.id) or record
    if after.call.priority != call.priority:
        note("changed", priority_change(call.priority, after.call.priority))
    if Counter(after.needs) != Counter(record.needs):
        note("changed", needs_change(tallied(record.needs), tallied(after.needs)))
    if after.address != record.address:
        note("changed the address of")
    if after.first_notes != record.first_notes:
        note("replaced the first notes of")


def _check(record: CallRecord, edit: CallEdit) -> None:
    """Refuses an edit that comes too late. A move reopens every need, so it is never too late."""
    if edit.place and edit.place != (record.call.lat, record.call.lon):
        return
    if (edit.needs and is_finished(record)) or (
        edit.priority and not (edit.needs or record.is_waiting)
    ):
        raise too_late(record)
    met = Counter(one.need for one in record.requests if one.arrived_s is not None)
    if edit.needs and (dropped := met - Counter(edit.needs)):
        raise RequestError(409, f"{listed(dropped)} has been met, so it must stay among the needs.")
