"""Logs, plain or JSON, and the count of what a process has dropped."""

from __future__ import annotations

import json
import logging
import sys
import time
from collections import Counter
from datetime import UTC, datetime
from math import inf

from ..core.wording import printable

log = logging.getLogger("ambuswarm")

_REPEAT_AFTER_S = 10.0
_MAX_MESSAGE_LENGTH = 1000


class _Formatter(logging.Formatter):
    def __init__(self, process: str, as_json: bool) -> None:
        super().__init__()
        self._process = process
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        when = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, message = record.levelname.lower(), record.getMessage()[:_MAX_MESSAGE_LENGTH]
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            line = {"time": when, "level": level, "process": self._process, "message": message}
            line |= getattr(record, "fields", {})
            return json.dumps(line | ({"traceback": trace} if trace else {}))
        lines = [f"{when} {level} {self._process}: {message}", *trace.splitlines()]
        return "\n    ".join(map(printable, lines))


def start_logging(process: str, *, as_json: bool, level: str) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(process, as_json))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    log.setLevel(level.upper())


class Counters:
    """Counts by name. Trouble of one kind is logged once in a while, however often it comes.

    An alarm is trouble that lasts until it is cleared.
    """

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.alarms: set[str] = set()
        self._logged_s: dict[str, float] = {}

    def trouble(
        self,
        kind: str,
        message: str,
        *,
        with_traceback: bool = False,
        error: BaseException | None = None,
    ) -> None:
        self.counts[kind] += 1
        now_s, count = time.monotonic(), self.counts[kind]
        if now_s - self._logged_s.get(kind, -inf) >= _REPEAT_AFTER_S:
            self._logged_s[kind] = now_s
            fields = {"event": kind, "count": count}
            text = f"{message} ({count:,} so far)" if count > 1 else message
            log.warning(text, extra={"fields": fields}, exc_info=error or with_traceback)

    def raise_alarm(self, kind: str, message: str) -> None:
        if kind not in self.alarms:
            self.alarms.add(kind)
            log.error(
                f"Alarm {kind}: {message}", extra={"fields": {"event": "alarm", "alarm": kind}}
            )

    def clear_alarm(self, kind: str) -> None:
        if kind in self.alarms:
            self.alarms.remove(kind)
            fields = {"event": "alarm_cleared", "alarm": kind}
            log.warning(f"Alarm {kind} is over.", extra={"fields": fields})

    def dropped(self, reason: str, why: str) -> None:
        self.trouble(f"dropped_{reason}", f"Dropped a message: {why}")
