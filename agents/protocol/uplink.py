"""A unit's lines to the brokers: joining each, and reports that each gets in order."""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import chain, groupby, islice

from ...wire.messages import AuctionReport, Join, Message, Report, Reports
from .context import Context
from .durable_state import DurableState
from .overlay import Overlay

MAX_UNSENT_REPORTS = 2000
_KEPT_FOR_OTHERS = 200  # reports that one broker has; the others can also copy them from it
_REPORTS_PER_PACKET = 50
_REJOIN_S = 3.0

# The series is the incarnation, so a unit that starts from an old record repeats no number.
ReportId = tuple[int, int]


@dataclass(slots=True)
class BrokerLine:
    address: str
    is_joined: bool = False
    is_sending: bool = False
    incarnation: int = 0
    cursor: ReportId = (0, 0)  # the last report that it has acknowledged


class Uplink:
    def __init__(
        self,
        context: Context,
        overlay: Overlay,
        brokers: Mapping[str, str],
        durable: DurableState | None,
    ) -> None:
        self.lines = {name: BrokerLine(address) for name, address in brokers.items()}
        self.count = 0
        self._context = context
        self._overlay = overlay
        self._unsent: deque[tuple[ReportId, Report]] = deque()  # no broker has these
        self._sent: deque[tuple[ReportId, Report]] = deque(maxlen=_KEPT_FOR_OTHERS)
        if durable:
            for reports in (*durable.older_unsent, Reports(durable.report_series, durable.unsent)):
                self._unsent += (((reports.series, n), report) for n, report in reports.numbered)

    @property
    def is_joined(self) -> bool:
        return any(line.is_joined for line in self.lines.values())

    def addresses(self) -> dict[str, str]:
        return {name: line.address for name, line in self.lines.items()}

    def unsent(self) -> tuple[tuple[tuple[int, Report], ...], tuple[Reports, ...]]:
        """For the durable record: this incarnation's reports, and those of earlier ones."""
        batches = _by_series(list(self._unsent))
        if batches and batches[-1].series == self._context.incarnation:
            return batches[-1].numbered, tuple(batches[:-1])
        return (), tuple(batches)

    def join(self, broker: str) -> None:
        self.send(broker, Join(self._overlay.site))
        self._join_after(broker, 2 * self._context.channel.timeout_s)

    def join_all(self) -> None:
        for broker in self.lines:
            self.join(broker)

    def join_again_soon(self) -> None:
        """Ask the brokers in reach for a new contact."""
        context = self._context
        for broker, line in self.lines.items():
            if line.is_joined:
                context.within(
                    ("join", broker), context.channel.retry_s, partial(self.join, broker)
                )

    def send(self, broker: str, message: Message) -> None:
        self._context.channel.send(broker, self.lines[broker].address, message)

    def tell_joined(self, message: Message) -> None:
        for broker, line in self.lines.items():
            if line.is_joined:
                self.send(broker, message)

    def hear_from(self, broker: str, incarnation: int) -> None:
        line = self.lines[broker]
        if 0 < line.incarnation < incarnation:
            self.join(broker)
        line.incarnation = max(line.incarnation, incarnation)

    def link_up(self, broker: str) -> None:
        if not self.lines[broker].is_joined:
            self.join(broker)

    def welcome(self, broker: str) -> None:
        self.lines[broker].is_joined = True
        self._context.network_timers.cancel(("join", broker))

    def lose(self, broker: str) -> None:
        self.lines[broker].is_joined = self.lines[broker].is_sending = False
        self._join_after(broker, _REJOIN_S)

    def report(self, report: Report) -> None:
        """When the buffer is full, stories go first: the record of calls needs only tracks."""
        if len(self._unsent) >= MAX_UNSENT_REPORTS:
            stories = (entry for entry in self._unsent if isinstance(entry[1], AuctionReport))
            self._unsent.remove(next(stories, self._unsent[0]))
        self.count += 1
        self._unsent.append(((self._context.incarnation, self.count), report))
        self._context.save_before_sending()

    def acknowledge(self, broker: str, reports: Reports) -> None:
        line = self.lines[broker]
        line.is_sending = False
        line.cursor = max(line.cursor, (reports.series, reports.numbered[-1][0]))
        while self._unsent and self._unsent[0][0] <= line.cursor:
            self._sent.append(self._unsent.popleft())
        slowest = min(other.cursor for other in self.lines.values())
        while self._sent and self._sent[0][0] <= slowest:
            self._sent.popleft()

    def flush(self) -> None:
        """One batch at a time to each broker, so that reports arrive in order."""
        newest = self._unsent or self._sent
        for broker, line in self.lines.items() if newest else ():
            if line.is_joined and not line.is_sending and line.cursor < newest[-1][0]:
                due = (entry for entry in chain(self._sent, self._unsent) if entry[0] > line.cursor)
                line.is_sending = True
                self.send(broker, _by_series(list(islice(due, _REPORTS_PER_PACKET)))[0])

    def _join_after(self, broker: str, delay_s: float) -> None:
        self._context.after(("join", broker), delay_s, partial(self.join, broker))


def _by_series(entries: list[tuple[ReportId, Report]]) -> list[Reports]:
    return [
        Reports(series, tuple((number, report) for (_, number), report in group))
        for series, group in groupby(entries, key=lambda entry: entry[0][0])
    ]
