"""The lines of a broker's log that tell what happens to each call."""

from __future__ import annotations

from ..core.needs import call_id_of
from ..records.run import CallRecord
from ..runtime.logs import log
from ..wire.entries import Cancelled, Moved, Received, Reported
from ..wire.messages import PositionReport
from .archive import Batch


class CallLogger:
    def __init__(self, unreached: dict[str, CallRecord]) -> None:
        self._unit_of = {call_id: record.unit for call_id, record in unreached.items()}
        self._was_catching_up = False

    def tell(self, batch: Batch, *, is_catching_up: bool) -> None:
        """What a broker copies while it catches up is in its peer's log already."""
        is_history = bool(batch.changes.cursors) and (is_catching_up or self._was_catching_up)
        self._was_catching_up = is_catching_up
        lines = [*self._entry_lines(batch), *self._call_lines(batch)]
        for text, fields in () if is_history else lines:
            log.info(text, extra={"fields": fields})

    def _entry_lines(self, batch: Batch) -> list[tuple[str, dict[str, object]]]:
        lines: list[tuple[str, dict[str, object]]] = []
        for entry in batch.entries:
            match entry:
                case Received(call):
                    verb = "Changed" if call.revision else "Received"
                    text = f"{verb} call {call.id}, priority {call.priority}."
                    lines.append(
                        (text, {"event": "call", "call": call.id, "priority": call.priority})
                    )
                case Cancelled(call_id):
                    lines.append(
                        (f"Cancelled call {call_id}.", {"event": "cancelled", "call": call_id})
                    )
                case Moved(call_id):
                    lines.append((f"Moved call {call_id}.", {"event": "moved", "call": call_id}))
                case Reported(unit, report=PositionReport(point, declined=str(request))):
                    call_id, is_silent = call_id_of(request), point.unanswered == request
                    event = "unanswered" if is_silent else "declined"
                    verb = "did not answer" if is_silent else "has declined"
                    fields: dict[str, object] = {"event": event, "call": call_id, "unit": unit}
                    lines.append((f"{unit} {verb} call {call_id}.", fields))
        return lines

    def _call_lines(self, batch: Batch) -> list[tuple[str, dict[str, object]]]:
        lines: list[tuple[str, dict[str, object]]] = []

        def add(event: str, unit: str | None, text: str) -> None:
            lines.append((text, {"event": event, "call": call_id, "unit": unit}))

        for call_id, record in batch.changes.calls.items():
            is_new = any(isinstance(e, Received) and e.call.id == call_id for e in batch.entries)
            is_unreached = record.arrived_s is None and record.cancelled_s is None  # maybe again
            if not (call_id in self._unit_of or is_new or is_unreached):
                continue
            before, unit = self._unit_of.pop(call_id, None), record.unit
            if unit and unit != before:
                instead = f", in place of {before}" if before else ""
                add("dispatched", unit, f"Dispatched {unit} to call {call_id}{instead}.")
            if record.arrived_s is not None:
                add("reached", unit, f"{unit} has reached call {call_id}.")
            elif record.cancelled_s is None:
                self._unit_of[call_id] = unit
                if before and not unit:
                    add("stood_down", before, f"{before} has left call {call_id}, which waits.")
        return lines
