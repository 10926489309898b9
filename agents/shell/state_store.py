"""A unit's durable record, from which its process starts again."""

from __future__ import annotations

import os
import shutil
import time
from contextlib import suppress
from pathlib import Path

from ...core.errors import InputError
from ...core.vehicle import WITH_PATIENT
from ...runtime.database import Database, Format, WriteError
from ...runtime.logs import Counters, log
from ...wire.clock import Reading
from ..protocol.durable_state import DurableState
from .new_map import RecordPlacer

RECORD_FILE = "unit.sqlite"
RESERVE_FILE = "unit.reserve"
RESERVE_BYTES = 2**19
FORMAT = Format("unit's record", b"AMBU", version=1)

_ALARMS = frozenset({"disk_full", "disk_failed"})
_ROOM_TO_RECOVER_BYTES = 8 * RESERVE_BYTES  # so that the alarm does not come and go


class StateStore:
    """A disk that takes no more raises an alarm, and never stops the unit.

    The attributes always hold the latest record, written or not. A reserve file is given up when
    the disk fills, so that the record can still be written, and a restart keeps the patient.
    """

    def __init__(
        self,
        folder: Path,
        *,
        unit: str,
        map_hash: str,
        counters: Counters | None = None,
        placer: RecordPlacer | None = None,
    ) -> None:
        self._placer = placer
        self._reserve = folder / RESERVE_FILE
        self._trouble = counters or Counters()
        self._unwritten: dict[str, object] = {}
        self._database = self._open(folder / RECORD_FILE)
        try:
            self.clock: Reading | None = self._database.fact("clock", Reading)
            self.durable: DurableState | None = self._database.fact("memory", DurableState)
            self.counters = self._database.fact("counters", dict[str, int]) or {}
            self.crew = self._database.fact("crew", object)  # a real vehicle's own record
            self._incarnation = self._database.fact("incarnation", int) or 0
            self._take_over(unit, map_hash)
        except InputError:
            self._database.close()
            raise
        if not self._keep_reserve():
            self._raise_alarm("disk_full", f"there is almost no room in {folder}.")

    def new_incarnation(self) -> int:
        """Higher at each start. The wall clock covers for a write that was lost."""
        self._incarnation = max(self._incarnation + 1, int(time.time() * 1000))
        self._write(incarnation=self._incarnation, durable=True)
        return self._incarnation

    def begin_run(self) -> None:
        """Forget all that belonged to another run."""
        self.clock, self.durable, self.crew, self.counters = None, None, None, {}
        self._write(clock=None, memory=None, crew=None, counters={}, durable=True)

    def store(self, durable: DurableState, clock: Reading, counters: dict[str, int]) -> None:
        """Others also know of a call that is not reached, so only a patient waits for the disk."""
        is_vital = _patient(durable) != _patient(self.durable)
        self.durable, self.clock, self.counters = durable, clock, counters
        self._write(**self._memory(), clock=clock, counters=counters, durable=is_vital)

    def store_crew(self, record: object) -> None:
        if record != self.crew:
            self.crew = record
            self._write(crew=record, durable=True)

    def try_disk_again(self) -> None:
        """Call it now and then. It ends an alarm once all is written and the reserve is back."""
        if not self._is_alarmed:
            return
        if self._unwritten:
            self._write(durable=True)
        if not self._unwritten and self._keep_reserve():
            for alarm in _ALARMS:
                self._trouble.clear_alarm(alarm)

    def close(self) -> None:
        self._database.close()

    @property
    def _is_alarmed(self) -> bool:
        return not _ALARMS.isdisjoint(self._trouble.alarms)

    def _open(self, path: Path) -> Database:
        try:
            return Database(path, FORMAT)
        except InputError:
            if self._has_room() or not self._reserve.exists():
                raise
        self._give_up_reserve()  # SQLite needs a little room even to read
        return Database(path, FORMAT)

    def _write(self, *, durable: bool, **facts: object) -> None:
        durable |= bool(self._unwritten)  # a patient may be among what is left from before
        self._unwritten |= facts
        for _ in range(2):
            try:
                if self._is_alarmed:
                    with suppress(WriteError):
                        self._database.checkpoint()
                self._database.set_facts(durable=durable, **self._unwritten)
            except WriteError as error:
                self._trouble.counts["failed_writes"] += 1
                is_full = error.is_full or not self._has_room()
                self._raise_alarm("disk_full" if is_full else "disk_failed", str(error))
                self._give_up_reserve()
            else:
                self._unwritten.clear()
                return

    def _raise_alarm(self, alarm: str, cause: str) -> None:
        outlook = "The unit works on, but a restart may lose what it could not write."
        self._trouble.raise_alarm(alarm, f"{cause} {outlook}")

    def _has_room(self) -> bool:
        try:
            return shutil.disk_usage(self._reserve.parent).free >= _ROOM_TO_RECOVER_BYTES
        except OSError:
            return True  # whatever is wrong, it is not that

    def _keep_reserve(self) -> bool:
        if not self._has_room():
            return False
        try:
            if not self._reserve.exists() or self._reserve.stat().st_size < RESERVE_BYTES:
                self._reserve.write_bytes(os.urandom(RESERVE_BYTES))  # zeros may be compressed
        except OSError:
            self._give_up_reserve()
            return False
        return True

    def _give_up_reserve(self) -> None:
        with suppress(OSError):
            self._reserve.unlink()

    def _memory(self) -> dict[str, object]:
        """With the position in degrees, which outlasts the map, and the moment that it is of."""
        durable = self.durable
        if durable is None or self._placer is None:
            return {"memory": durable}
        return {"memory": durable, "position": (durable.saved_s, self._placer.position_of(durable))}

    def _move(self, old_map: str, map_hash: str) -> bool:
        """Whether the record could be placed on the new map."""
        if self.durable is None or self._placer is None:
            return False
        stored = self._database.fact("position", tuple[float, tuple[float, float]])
        position = stored[1] if stored and stored[0] == self.durable.saved_s else None
        if (placed := self._placer.place(self.durable, position, old_map)) is None:
            return False
        log.warning("The map has changed. This unit and its calls were placed on the new one.")
        self.durable = placed
        self._write(**self._memory(), map=map_hash, durable=True)
        return True

    def _take_over(self, unit: str, map_hash: str) -> None:
        path = self._database.path
        owner, old_map = self._database.fact("unit", str), self._database.fact("map", str)
        if owner not in (None, unit):
            raise InputError(f"{path} is the record of {owner}. Give {unit} a --state of its own.")
        if old_map and old_map != map_hash and not self._move(old_map, map_hash):
            if _patient(self.durable):
                raise InputError(
                    f"{path} has a patient on board, and was made with a map of another area. "
                    "Finish the call with that map, or delete the file."
                )
            log.warning("The map has changed, so this unit starts afresh from its station.")
            self.begin_run()
        self._write(unit=unit, map=map_hash, durable=False)


def _patient(durable: DurableState | None) -> str | None:
    if durable and durable.status.state in WITH_PATIENT and durable.status.call:
        return durable.status.call.id
    return None


def read_counters(folder: Path) -> dict[str, int]:
    """What a unit has counted in its latest run, if it ever started."""
    if not (folder / RECORD_FILE).is_file():
        return {}
    database = Database(folder / RECORD_FILE, FORMAT)
    try:
        return database.fact("counters", dict[str, int]) or {}
    finally:
        database.close()
