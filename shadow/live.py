"""A shadow on a live feed: it stores events at once, and advises and reports when it has time.

The feed's own times drive the agents' clock, so a feed may as well be an old one, sent faster.
"""

from __future__ import annotations

import asyncio
import time
from collections.abc import Iterable
from contextlib import closing, suppress
from math import ceil, inf, isfinite

from ..core.errors import RequestError
from ..runtime.database import WriteError
from ..runtime.logs import Counters
from ..runtime.rate_limit import TokenBucket
from ..scenario.city import City
from .facts import Facts, UnitFacts
from .feed import FeedEvent, Receipt, Unreadable
from .intake import FeedIntake
from .report import ShadowFolder
from .store import ShadowStore
from .watch import Watch

MOST_EVENTS_PER_S = 5000
MOST_IN_A_BURST = 200_000

_MOST_AHEAD_S = 3600.0  # of this machine's clock
_REFRESH_S = 10.0
_REPORT_AFTER_S = 2.0
_REPORTING_SHARE = 0.2  # of the time, at most
_RETRY_S = 5.0


class LiveShadow:
    """An `Inbox`. Run `keep_advising` and `keep_reporting` beside whatever feeds it."""

    def __init__(self, city: City, watch: Watch, intake: FeedIntake, folder: ShadowFolder) -> None:
        self.city = city
        self.region = watch.facts.region
        self.store = watch.store
        self.listeners = watch.listeners
        self.posts = watch.posts
        self.out = folder.path
        self.counters = Counters()
        self.heard_unix_s: float | None = None  # when a usable event last came
        self._watch = watch
        self._intake = intake
        self._folder = folder
        self._has_news, self._is_report_due = asyncio.Event(), asyncio.Event()
        self._bucket = TokenBucket(MOST_EVENTS_PER_S, MOST_IN_A_BURST)

    @property
    def now_s(self) -> float:
        """The time of the feed's latest event, but never in the future."""
        return min(self._intake.latest_s if self._has_events else inf, time.time())

    @property
    def _has_events(self) -> bool:
        return isfinite(self._intake.latest_s)

    def units(self) -> list[UnitFacts]:
        return self._watch.facts.units(self.now_s)

    def take(self, events: Iterable[FeedEvent | Unreadable]) -> Receipt:
        events = list(events)
        if lacking := self._bucket.take(len(events)):
            self._intake.count("too_fast", count=len(events))
            wait = {"Retry-After": str(ceil(lacking / MOST_EVENTS_PER_S))}
            raise RequestError(429, f"Send at most {MOST_EVENTS_PER_S:,} events a second.", wait)
        try:
            receipt = self._intake.take(events, not_after_s=time.time() + _MOST_AHEAD_S)
        except WriteError as error:
            self.counters.raise_alarm("store_unwritable", str(error))
            raise RequestError(503, "Nothing was stored, as the disk failed. Try again.") from error
        self.counters.clear_alarm("store_unwritable")
        if receipt.problems:
            self.counters.trouble("rejected_events", receipt.problems[0])
        if receipt.accepted:
            self.heard_unix_s = time.time()
        self._has_news.set()
        return receipt

    async def keep_advising(self) -> None:
        refreshed_s, fresh_as_of_s = -inf, -inf
        while True:
            self._has_news.clear()
            try:
                for _ in self._watch.steps(until_s=time.time() + _REFRESH_S):
                    self._is_report_due.set()
                    await asyncio.sleep(0)
                is_due = time.monotonic() >= refreshed_s + _REFRESH_S
                if is_due and self._has_events and self.now_s != fresh_as_of_s:
                    refreshed_s, fresh_as_of_s = time.monotonic(), self.now_s
                    self._watch.refresh(self.now_s)
            except WriteError as error:
                self.counters.raise_alarm("store_unwritable", str(error))
            except Exception:  # the feed must go on being stored, and the step is tried again
                self.counters.trouble("failed_advice", "Advising failed.", with_traceback=True)
                self._watch.replace_agents()
            with suppress(TimeoutError):
                async with asyncio.timeout(_RETRY_S):
                    await self._has_news.wait()
                self._is_report_due.set()

    async def keep_reporting(self) -> None:
        """Writes the report in a thread with its own reader, since a month's takes a while."""
        while True:
            self._is_report_due.clear()
            writing = asyncio.create_task(asyncio.to_thread(self._report))
            try:
                await asyncio.shield(writing)
            finally:
                cpu_s = await writing  # even when stopping, or it could write over the last report
            await asyncio.sleep(max(_REPORT_AFTER_S, cpu_s / _REPORTING_SHARE))
            await self._is_report_due.wait()

    def _report(self) -> float:
        started_s = time.thread_time()
        try:
            with closing(ShadowStore(self.out, is_read_only=True)) as store:
                self._folder.write(Facts(self.region, self.city.fleet, store))
        except Exception as error:  # the feed must go on being stored
            self.counters.trouble("failed_reports", f"The report was not written: {error}")
        return time.thread_time() - started_s
