"""What a broker knows now: a bounded view of the set of entries in its journal."""

from __future__ import annotations

from bisect import insort
from collections.abc import Iterable
from itertools import zip_longest

from msgspec import structs

from ..core.bounded import evict_oldest
from ..core.notices import Notice
from ..core.track import TrackPoint
from ..records.run import CallRecord, Outage, RequestRecord, RunRecord
from ..wire.entries import Acted, ContactChange, Directed, Entry, Issued, Received, Reported
from ..wire.messages import BROKER, AuctionReport, Cursor, OverrideReport
from .archive import Archive, Batch, Checkpoint, EntrySet, Totals, is_finished, key_of, report_order
from .history import action_order, call_named_by, call_record
from .visits import point_of

_ACTIONS_KEPT = 500


class BrokerState:
    """Entries may come in any order and any number of times: the same set gives the same state.

    Each batch from `take_batch` must be in the archive before the next call to `apply`.
    """

    def __init__(self, archive: Archive, *, broker: str = BROKER, keep_finished: int = 1000):
        stored = archive.checkpoint(finished_calls=keep_finished)
        self.calls: dict[str, CallRecord] = {}  # the open ones, and the latest finished
        self.unreached: dict[str, CallRecord] = {}  # neither reached nor cancelled
        self.waiting: dict[str, RequestRecord] = {}  # the requests that still need a unit, by id
        self.notices: dict[str, Issued] = {}  # each one's latest version, until it expires
        self.units: dict[str, TrackPoint] = {}  # each one's latest report
        self.lost: dict[str, Outage] = {}  # to this broker
        self.addresses: dict[str, ContactChange] = {}  # each unit's latest, from any broker
        self.directions: dict[str, Directed] = {}  # each unit's latest
        self.followed: dict[str, OverrideReport] = {}  # each unit's answer to its latest
        self.actions: list[Acted] = []  # the latest, in time order
        self.cursors = stored.cursors
        self.received, self.served = stored.totals.received, stored.totals.served
        self.finished = stored.totals.finished
        self._archive = archive
        self._broker = broker
        self._keep_finished = keep_finished
        self._finished: dict[str, None] = {}
        self._positions: dict[str, Reported] = {}
        self._contacts: dict[str, ContactChange] = {}
        self._unwritten = EntrySet()
        self._changes = Checkpoint()
        for record in stored.calls.values():
            self._keep(record)
        for entry in stored.latest.values():
            self._note_latest(entry)
        self._changes.latest.clear()

    @property
    def has_unwritten(self) -> bool:
        return bool(self._unwritten.entries or self._changes.cursors or self._changes.expired)

    def record(self, call_id: str) -> CallRecord | None:
        """Also of a call that finished long ago."""
        record = self.calls.get(call_id) or self._changes.calls.get(call_id)
        return record or self._archive.call(call_id)

    def about(self, call_id: str) -> list[Entry]:
        return self._archive.about(call_id) + self._unwritten.about(call_id)

    def has(self, entry: Entry) -> bool:
        return self._unwritten.has(entry) or self._archive.has(entry)

    def apply(self, entry: Entry) -> list[str]:
        """Returns the calls whose records have changed."""
        if self.has(entry):
            return []
        touched = self._calls_touched_by(entry)
        self._unwritten.add(entry)
        self._note_latest(entry)
        return [call_id for call_id in touched if self._work_out(call_id)]

    def advance(self, peer: str, cursor: Cursor) -> None:
        """The cursor is stored with the entries, so a disk that loses these loses that too."""
        self.cursors[peer] = self._changes.cursors[peer] = cursor

    def forget(self, call_ids: Iterable[str]) -> None:
        """Finished calls that the archive has deleted. They stay in the totals."""
        for call_id in call_ids:
            self.calls.pop(call_id, None)
            self._finished.pop(call_id, None)

    def forget_notices(self, time_s: float) -> None:
        for key in [key for key, one in self.notices.items() if one.notice.expires_s <= time_s]:
            del self.notices[key]
            self._changes.latest.pop(f"notice {key}", None)
            self._changes.expired.append(f"notice {key}")

    def take_batch(self, incarnation: int) -> Batch:
        self._changes.totals = Totals(self.received, self.served, self.finished)
        batch = Batch(incarnation, self._unwritten.entries, self._changes)
        self._unwritten, self._changes = EntrySet(), Checkpoint()
        return batch

    def _calls_touched_by(self, entry: Entry) -> list[str]:
        """A position also tells when its unit left the call of the one before."""
        named = [call_named_by(entry)]
        if isinstance(entry, Reported) and point_of(entry):
            before = self._positions.get(entry.unit)
            if before and report_order(before) > report_order(entry):
                found = (s.position_before(entry) for s in (self._archive, self._unwritten))
                before = max(filter(None, found), key=report_order, default=None)
            elif before and self._is_only_movement(before, entry):
                return []
            named.append(call_named_by(before) if before else None)
        return [call_id for call_id in dict.fromkeys(named) if call_id]

    def _is_only_movement(self, before: Reported, report: Reported) -> bool:
        """Most reports change no record, and a call with many units is slow to work out."""
        old, new = point_of(before), point_of(report)
        assert old is not None
        assert new is not None
        if (old.state, old.call, old.hospital) != (new.state, new.call, new.hospital):
            return False
        record = self.calls.get(call_named_by(report) or "")
        return record is not None and sum(o.request == new.call for o in record.responses) == 1

    def _position_after(self, report: Reported) -> Reported | None:
        found = (store.position_after(report) for store in (self._archive, self._unwritten))
        return min(filter(None, found), key=report_order, default=None)

    def _note_action(self, action: Acted) -> None:
        insort(self.actions, action, key=action_order)
        self._changes.latest[repr(key_of(action))] = action
        if len(self.actions) > _ACTIONS_KEPT:
            name = repr(key_of(self.actions.pop(0)))
            self._changes.latest.pop(name, None)
            self._changes.expired.append(name)

    def _note_direction(self, entry: Entry) -> None:
        if isinstance(entry, Directed):
            unit = entry.direction.unit
            if self.directions.get(unit, entry).direction.version <= entry.direction.version:
                self.directions[unit] = self._changes.latest[f"direction {unit}"] = entry
        elif isinstance(entry, Reported) and isinstance(answer := entry.report, OverrideReport):
            known = self.followed.get(entry.unit, answer)
            if not answer.request and (known.version, known.time_s) <= (
                answer.version,
                answer.time_s,
            ):
                self.followed[entry.unit] = answer
                self._changes.latest[f"followed {entry.unit}"] = entry

    def _note_latest(self, entry: Entry) -> None:
        self._note_direction(entry)
        if isinstance(entry, Acted):
            self._note_action(entry)
        if isinstance(entry, Issued):
            key = entry.notice.id
            issued = max(entry, self.notices.get(key, entry), key=lambda one: one.notice.version)
            self.notices[key] = self._changes.latest[f"notice {key}"] = issued
        if isinstance(entry, ContactChange) and entry.address:
            known = self.addresses.get(entry.unit, entry)
            latest = max(entry, known, key=lambda one: (one.time_s, one.broker, one.stamp))
            self.addresses[entry.unit] = self._changes.latest[f"address {entry.unit}"] = latest
        if isinstance(entry, Reported) and (point := point_of(entry)):
            position = self._positions.get(entry.unit)
            if position is None or report_order(position) < report_order(entry):
                self._positions[entry.unit], self.units[entry.unit] = entry, point
                self._changes.latest[f"position {entry.unit}"] = entry
        elif isinstance(entry, ContactChange) and entry.broker == self._broker:
            contact = self._contacts.get(entry.unit)
            if contact is None or contact.stamp < entry.stamp:
                self._contacts[entry.unit] = self._changes.latest[f"contact {entry.unit}"] = entry
                self.lost.pop(entry.unit, None)
                if entry.is_lost:
                    self.lost[entry.unit] = Outage(entry.unit, entry.time_s)

    def _work_out(self, call_id: str) -> bool:
        old, new = self.record(call_id), call_record(self.about(call_id), self._position_after)
        if new is None or new == old:
            return False
        for record, sign in ((old, -1), (new, 1)):
            if record:
                self.received += sign
                self.served += sign * (record.arrived_s is not None)
                self.finished += sign * is_finished(record)
        self._changes.calls[call_id] = new
        self._keep(new)
        return True

    def _keep(self, record: CallRecord) -> None:
        call_id = record.call.id
        self.calls[call_id] = record
        if record.arrived_s is None and record.cancelled_s is None:
            self.unreached[call_id] = record
        else:
            self.unreached.pop(call_id, None)
        for request in record.requests:
            for old in request.replaces:
                self.waiting.pop(old, None)
            if request.is_waiting:
                self.waiting[request.id] = request
            else:
                self.waiting.pop(request.id, None)
        self._finished.pop(call_id, None)
        if is_finished(record):
            self._finished[call_id] = None
            for forgotten in evict_oldest(self._finished, self._keep_finished):
                del self.calls[forgotten]


def run_record(entries: Iterable[Entry], *, units: list[str], end_s: float) -> RunRecord:
    """A swarm's whole run, from all that its brokers recorded. Repeats count once."""
    union = EntrySet()
    for entry in entries:
        if not union.has(entry):
            union.add(entry)
    ids = dict.fromkeys(entry.call.id for entry in union.entries if isinstance(entry, Received))
    records = (call_record(union.about(call_id), union.position_after) for call_id in ids)
    calls = sorted(filter(None, records), key=lambda record: record.call.received_s)
    reports = [entry for entry in union.entries if isinstance(entry, Reported)]
    reports.sort(key=lambda entry: (entry.unit, entry.series, entry.number))
    tracks = [point for entry in reports if (point := point_of(entry))]
    stories = [entry.report for entry in reports if isinstance(entry.report, AuctionReport)]
    latest = {point.unit: point for point in tracks}
    end_s = max([end_s, *(point.time_s for point in latest.values())])
    tracks += [structs.replace(p, time_s=end_s) for p in latest.values() if p.time_s < end_s]
    tracks.sort(key=lambda point: point.time_s)
    stories.sort(key=lambda story: story.time_s)
    names, outages = list(dict.fromkeys([*units, *latest])), outages_in(union.entries)
    run = RunRecord("swarm", names, end_s, calls, tracks, stories=stories, outages=outages)
    run.notices = notice_spans(union.entries)
    run.actions = sorted((e for e in union.entries if isinstance(e, Acted)), key=action_order)
    return run


def notice_spans(entries: list[Entry]) -> list[Notice]:
    """Each version, from its issue until the next one's. One that lifts a notice spans no time."""
    issued = [entry for entry in entries if isinstance(entry, Issued)]
    issued.sort(key=lambda entry: (entry.notice.id, entry.notice.version))
    notices = []
    for entry, after in zip_longest(issued, issued[1:]):
        notice = entry.notice
        end_s = after.time_s if after and after.notice.id == notice.id else notice.end_s
        start_s = max(notice.start_s, entry.time_s)
        notices.append(structs.replace(notice, start_s=start_s, end_s=min(end_s, notice.end_s)))
    return notices


def outages_in(entries: list[Entry]) -> list[Outage]:
    """From when a broker lost a unit until one had it back."""
    changes = [entry for entry in entries if isinstance(entry, ContactChange)]
    outages: list[Outage] = []
    lost: dict[str, Outage] = {}
    for change in sorted(changes, key=lambda entry: (entry.time_s, entry.broker, entry.stamp)):
        if change.is_lost and change.unit not in lost:
            lost[change.unit] = Outage(change.unit, change.time_s)
            outages.append(lost[change.unit])
        elif not change.is_lost and change.unit in lost:
            lost.pop(change.unit).end_s = change.time_s
    return outages
