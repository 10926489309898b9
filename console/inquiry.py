"""Reads one call's story from a journal, whose broker may be running."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory

from ..broker.backup import restore
from ..broker.history import action_order
from ..broker.journal import FORMAT, JOURNAL_FILE, Journal
from ..broker.shell import BrokerShell
from ..broker.state import notice_spans, outages_in
from ..core.errors import InputError
from ..core.notices import Notice
from ..core.region import Region, UnitSpec
from ..core.timetable import Timetable
from ..core.wording import one_line, quoted, suggestion
from ..records.delays import FleetHistory
from ..records.explain import open_span_s, tell
from ..records.run import CallRecord
from ..wire.entries import Acted, Described, Reported
from ..wire.messages import AuctionReport
from .views import names_of

_CLOCK_SLACK_S = 60.0  # a story has the time of its unit's clock
_IDS_SUGGESTED = 1000


@contextmanager
def reading_journal(state: Path) -> Iterator[Journal]:
    """Opens a journal without changing it. One of an older format is upgraded in a copy."""
    if not (state / JOURNAL_FILE).is_file():
        raise InputError(f"{state} has no {JOURNAL_FILE}. Give a broker's --state folder.")
    with closing(Journal(state, map_hash=None, is_read_only=True)) as journal:
        if journal.version == FORMAT.version:
            yield journal
            return
    with TemporaryDirectory(prefix="ambuswarm-") as scratch:
        restore(state / JOURNAL_FILE, Path(scratch))
        with closing(Journal(Path(scratch), map_hash=None)) as journal:
            yield journal


def find_call(journal: Journal, call_id: str) -> CallRecord:
    if record := journal.call(call_id):
        return record
    known = [record.call.id for record in journal.calls(limit=_IDS_SUGGESTED)]
    hint = suggestion(call_id, known) if known else "It has none yet."
    raise InputError(f"The journal has no call {quoted(call_id)}. {hint}")


def account_of(
    journal: Journal,
    record: CallRecord,
    timetable: Timetable,
    region: Region | None = None,
    fleet: tuple[UnitSpec, ...] = (),
    *,
    is_private: bool = False,
    closure_name: Callable[[Notice], str] | None = None,
) -> list[str]:
    """The call's story. Given a map, it also says where the time went once no need is open."""
    start_s, end_s = open_span_s(record)
    entries = list(journal.between(start_s - _CLOCK_SLACK_S, end_s + _CLOCK_SLACK_S))
    reports = (entry.report for entry in entries if isinstance(entry, Reported))
    planned, history = region.config.notices if region else (), None
    if region and not record.is_waiting:
        ends_s = (one.arrived_s or one.withdrawn_s or start_s for one in record.requests)
        history = _history(journal, region, fleet, start_s, max(ends_s, default=start_s))
    return tell(
        [report for report in reports if isinstance(report, AuctionReport)],
        record,
        [*planned, *notice_spans(list(journal.of_kind("notice")))],
        [one for one in entries if isinstance(one, Acted)],
        timetable=timetable,
        closure_name=closure_name,
        private=_writings(journal, record) if is_private else (),
        history=history,
    )


@lru_cache(maxsize=4)  # an open card asks twice a second
def _history(
    journal: Journal, region: Region, fleet: tuple[UnitSpec, ...], start_s: float, end_s: float
) -> FleetHistory:
    points = journal.positions(start_s, end_s, (unit.id for unit in fleet))
    outages = outages_in(list(journal.of_kind("contact")))
    return FleetHistory(region, fleet, points, outages, journal.call)


def live_account(shell: BrokerShell, record: CallRecord, is_private: bool) -> list[str]:
    setting = shell.region.timetable, shell.region, tuple(shell.specs.values())
    name = names_of(shell).closure
    return account_of(shell.journal, record, *setting, is_private=is_private, closure_name=name)


def _writings(journal: Journal, record: CallRecord) -> Iterator[tuple[float, str]]:
    """Each address and note with its time, and with the text that it replaced."""
    texts = {"Address": "", "Notes": ""}
    entries = (entry for entry in journal.about(record.call.id) if isinstance(entry, Described))
    for entry in sorted(entries, key=lambda one: one.version):
        before, texts = texts, {"Address": entry.details.address, "Notes": entry.details.notes}
        for field, text in texts.items():
            if text != (old := before[field]):
                was = f', in place of "{one_line(old)}"' if old else ""
                yield entry.time_s, f'{field}: "{one_line(text)}"{was}.'
    for note in record.added_notes:
        yield note.time_s, f'"{one_line(note.text)}"'


def actions_in(journal: Journal) -> list[Acted]:
    return sorted((e for e in journal.of_kind("action") if isinstance(e, Acted)), key=action_order)
