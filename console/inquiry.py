"""What a journal has to say of one call. Its broker may be running."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from ..broker.backup import restore
from ..broker.history import action_order
from ..broker.journal import FORMAT, JOURNAL_FILE, Journal
from ..broker.state import notice_spans
from ..core.errors import InputError
from ..core.notices import Notice
from ..core.wording import quoted, suggestion
from ..records.explain import open_span_s, tell
from ..records.run import CallRecord
from ..wire.messages import Acted, AuctionReport, Reported

_CLOCK_SLACK_S = 60.0  # a story has the time of its unit's clock
_IDS_SUGGESTED = 1000


@contextmanager
def reading_journal(state: Path) -> Iterator[Journal]:
    """It changes nothing: one of an older format is upgraded in a copy."""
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


def account_of(journal: Journal, record: CallRecord, planned: Iterable[Notice] = ()) -> list[str]:
    """The call's story. `planned` are the scenario's notices."""
    start_s, end_s = open_span_s(record)
    entries = list(journal.between(start_s - _CLOCK_SLACK_S, end_s + _CLOCK_SLACK_S))
    reports = (entry.report for entry in entries if isinstance(entry, Reported))
    stories = [report for report in reports if isinstance(report, AuctionReport)]
    notices = [*planned, *notice_spans(list(journal.of_kind("notice")))]
    return tell(stories, record, notices, [one for one in entries if isinstance(one, Acted)])


def actions_in(journal: Journal) -> list[Acted]:
    return sorted((e for e in journal.of_kind("action") if isinstance(e, Acted)), key=action_order)
