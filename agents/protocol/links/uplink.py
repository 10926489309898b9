"""A unit's links to the brokers.

The unit joins every broker, and sends each one all of its reports: positions, auctions and answers
to a dispatcher. Reports are numbered, so that a broker records each once. They are kept, even
across a restart, until some broker has acknowledged them.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, groupby, islice, takewhile

from ....wire.messages import AuctionReport, Hop, Join, Report, Reports
from ....wire.packet import Message
from ..context import Context
from ..durable_state import DurableState
from .overlay import Overlay

MAX_UNSENT_REPORTS = 2000
_KEPT_FOR_OTHERS = 200  # reports that one broker has; the others can also copy them from it
_REPORTS_PER_PACKET = 50
_BATCHES_IN_FLIGHT = 8

# The series is the incarnation, so a unit that starts from an old record repeats no number.
ReportId = tuple[int, int]


@dataclass(slots=True)
class BrokerLink:
    address: str
    is_joined: bool = False
    incarnation: int = 0
    cursor: ReportId = (0, 0)  # it has acknowledged all reports up to this
    batches: dict[ReportId, bool] = field(default_factory=dict)  # by last report: acknowledged?


class Uplink:
    def __init__(
        self,
        context: Context,
        overlay: Overlay,
        brokers: Mapping[str, str],
        durable: DurableState | None,
    ) -> None:
        self.brokers = {name: BrokerLink(address) for name, address in brokers.items()}
        self.count = 0
        self._context = context
        self._overlay = overlay
        self._unsent: deque[tuple[ReportId, Report]] = deque()  # no broker has these
        self._sent: deque[tuple[ReportId, Report]] = deque(maxlen=_KEPT_FOR_OTHERS)
        self._pressing: ReportId = (0, 0)  # its last report that a broker must hear soon
        if durable:
            for reports in (*durable.older_unsent, Reports(durable.report_series, durable.unsent)):
                self._unsent += (((reports.series, n), report) for n, report in reports.numbered)

    @property
    def is_joined(self) -> bool:
        return any(link.is_joined for link in self.brokers.values())

    def addresses(self) -> dict[str, str]:
        return {name: link.address for name, link in self.brokers.items()}

    def unsent(self) -> tuple[tuple[tuple[int, Report], ...], tuple[Reports, ...]]:
        """For the durable record: this incarnation's reports, and those of earlier ones."""
        batches = _by_series(list(self._unsent))
        if batches and batches[-1].series == self._context.incarnation:
            return batches[-1].numbered, tuple(batches[:-1])
        return (), tuple(batches)

    def join(self, broker: str) -> None:
        context, overlay = self._context, self._overlay
        self.send(broker, Join(overlay.site))
        context.after(("join", broker), 2 * context.channel.timeout_s, partial(self.join, broker))

    def join_all(self) -> None:
        for broker in self.brokers:
            self.join(broker)

    def join_again_soon(self) -> None:
        """Ask the brokers in reach for a new contact."""
        context = self._context
        for broker, link in self.brokers.items():
            if link.is_joined:
                context.within(
                    ("join", broker), context.channel.retry_s, partial(self.join, broker)
                )

    def send(self, broker: str, message: Message) -> None:
        self._context.channel.send(broker, self.brokers[broker].address, message)

    def tell_joined(self, message: Message) -> None:
        for broker, link in self.brokers.items():
            if link.is_joined:
                self.send(broker, message)

    def hear_from(self, broker: str, incarnation: int) -> None:
        link = self.brokers[broker]
        if 0 < link.incarnation < incarnation:
            self.join(broker)
        link.incarnation = max(link.incarnation, incarnation)

    def link_up(self, broker: str) -> None:
        if not self.brokers[broker].is_joined:
            self.join(broker)

    def ping_lost(self) -> None:
        for broker in self.brokers:
            self._context.channel.reachability.ping_soon(broker, self._context.now.network_s)

    def welcome(self, broker: str) -> None:
        self.brokers[broker].is_joined = True
        self._context.network_timers.cancel(("join", broker))

    def lose(self, broker: str) -> None:
        """It joins again when a ping is answered, directly or through a neighbour."""
        context, link = self._context, self.brokers[broker]
        link.is_joined, link.batches = False, {}
        context.network_timers.cancel(("join", broker))
        context.channel.reachability.lose(Hop(broker, link.address), context.now.network_s)

    def report(self, report: Report, *, is_pressing: bool = False) -> None:
        """A full buffer drops reports of auctions first, since calls' records do not need them."""
        if len(self._unsent) >= MAX_UNSENT_REPORTS:
            auctions = (entry for entry in self._unsent if isinstance(entry[1], AuctionReport))
            self._unsent.remove(next(auctions, self._unsent[0]))
        self.count += 1
        self._unsent.append(((self._context.incarnation, self.count), report))
        if is_pressing:
            self._pressing = self._unsent[-1][0]
        self._context.save_before_sending()

    def acknowledge(self, broker: str, reports: Reports) -> None:
        link = self.brokers[broker]
        link.batches[reports.series, reports.numbered[-1][0]] = True
        for last in list(takewhile(link.batches.get, link.batches)):
            link.cursor = last
            del link.batches[last]
        while self._unsent and self._unsent[0][0] <= link.cursor:
            self._sent.append(self._unsent.popleft())
        slowest = min(other.cursor for other in self.brokers.values())
        while self._sent and self._sent[0][0] <= slowest:
            self._sent.popleft()

    def flush(self) -> None:
        """Send what is due. Only a backlog, a full window or urgent news needs a prompt ack."""
        newest = self._unsent or self._sent
        for broker, link in self.brokers.items() if newest else ():
            sent = next(reversed(link.batches), link.cursor)
            if link.is_joined and sent < newest[-1][0] and len(link.batches) < _BATCHES_IN_FLIGHT:
                due = (entry for entry in chain(self._sent, self._unsent) if entry[0] > sent)
                reports = _by_series(list(islice(due, _REPORTS_PER_PACKET)))[0]
                last = reports.series, reports.numbered[-1][0]
                link.batches[last] = False
                may_ack_late = last == newest[-1][0] and len(link.batches) < _BATCHES_IN_FLIGHT - 1
                may_ack_late &= not sent < self._pressing <= last
                self._context.channel.send(broker, link.address, reports, may_ack_late=may_ack_late)


def _by_series(entries: list[tuple[ReportId, Report]]) -> list[Reports]:
    return [
        Reports(series, tuple((number, report) for (_, number), report in group))
        for series, group in groupby(entries, key=lambda entry: entry[0][0])
    ]
