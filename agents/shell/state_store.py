"""A unit's durable record, from which its process starts again."""

from __future__ import annotations

from pathlib import Path

from ...core.errors import InputError
from ...core.vehicle import WITH_PATIENT
from ...runtime.database import Database, Format
from ...runtime.logs import log
from ...wire.clock import Reading
from ..protocol.durable_state import DurableState

RECORD_FILE = "unit.sqlite"
FORMAT = Format("unit's record", b"AMBU", version=1)


class StateStore:
    def __init__(self, folder: Path, *, unit: str, map_hash: str) -> None:
        self._database = Database(folder / RECORD_FILE, FORMAT)
        try:
            self.clock: Reading | None = self._database.fact("clock", Reading)
            self.durable: DurableState | None = self._database.fact("memory", DurableState)
            self.counters = self._database.fact("counters", dict[str, int]) or {}
            self._take_over(unit, map_hash)
        except InputError:
            self._database.close()
            raise

    def new_incarnation(self) -> int:
        return self._database.new_incarnation()

    def begin_run(self) -> None:
        """Forget all that belonged to another run."""
        self.clock, self.durable, self.counters = None, None, {}
        self._database.set_facts(clock=None, memory=None, counters={}, durable=True)

    def store(self, durable: DurableState, clock: Reading, counters: dict[str, int]) -> None:
        """Others also know of a call that is not reached, so only a patient waits for the disk."""
        is_vital = _patient(durable) != _patient(self.durable)
        self.durable, self.clock, self.counters = durable, clock, counters
        self._database.set_facts(memory=durable, clock=clock, counters=counters, durable=is_vital)

    def close(self) -> None:
        self._database.close()

    def _take_over(self, unit: str, map_hash: str) -> None:
        path = self._database.path
        owner, old_map = self._database.fact("unit", str), self._database.fact("map", str)
        if owner not in (None, unit):
            raise InputError(f"{path} is the record of {owner}. Give {unit} a --state of its own.")
        if old_map not in (None, map_hash):
            if _patient(self.durable):
                raise InputError(
                    f"{path} has a patient on board, and was made with a different map. "
                    "Finish the call with that map, or delete the file."
                )
            log.warning("The map has changed, so this unit starts afresh from its station.")
            self.begin_run()
        self._database.set_facts(unit=unit, map=map_hash, durable=False)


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
