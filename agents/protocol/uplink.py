"""A unit's line to the broker: joining, and reports that each arrive once."""

from __future__ import annotations

from collections import deque
from itertools import islice

from ...wire.messages import BROKER, AuctionReport, Join, Message, Report, Reports
from .context import Context
from .durable_state import DurableState
from .overlay import Overlay

MAX_UNSENT_REPORTS = 2000
_REPORTS_PER_PACKET = 50
_REJOIN_S = 3.0


class Uplink:
    def __init__(
        self, context: Context, overlay: Overlay, address: str, durable: DurableState | None
    ) -> None:
        self.address = address
        self.is_joined = False
        self.series: int = durable.report_series if durable else context.incarnation
        self.count: int = durable.report_count if durable else 0
        self.unsent: deque[tuple[int, Report]] = deque(durable.unsent if durable else ())
        self._context = context
        self._overlay = overlay
        self._is_sending = False
        self._broker_incarnation = 0

    def join(self) -> None:
        self.send(Join(self._overlay.site))
        self._context.after("join", 2 * self._context.channel.timeout_s, self.join)

    def send(self, message: Message) -> None:
        self._context.channel.send(BROKER, self.address, message)

    def hear_from(self, incarnation: int) -> None:
        if 0 < self._broker_incarnation < incarnation:
            self.join()
        self._broker_incarnation = max(self._broker_incarnation, incarnation)

    def welcome(self) -> None:
        self.is_joined = True
        self._context.network_timers.cancel("join")

    def lose(self) -> None:
        self.is_joined = self._is_sending = False
        self._context.after("join", _REJOIN_S, self.join)

    def report(self, report: Report) -> None:
        """When the buffer is full, stories go first: the record of calls needs only tracks."""
        if len(self.unsent) >= MAX_UNSENT_REPORTS:
            stories = (entry for entry in self.unsent if isinstance(entry[1], AuctionReport))
            self.unsent.remove(next(stories, self.unsent[0]))
        self.count += 1
        self.unsent.append((self.count, report))
        self._context.save_before_sending()

    def acknowledge(self, reports: Reports) -> None:
        self._is_sending = False
        while self.unsent and self.unsent[0][0] <= reports.numbered[-1][0]:
            self.unsent.popleft()

    def flush(self) -> None:
        """One batch at a time, so that reports arrive in order."""
        if self.is_joined and not self._is_sending:
            self._is_sending = True
            self.send(Reports(self.series, tuple(islice(self.unsent, _REPORTS_PER_PACKET))))
