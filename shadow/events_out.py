"""A live shadow's advice and alerts, as server-sent events and webhooks."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Self

from msgspec import Struct, structs

from ..console.event_stream import EventStream
from ..console.outbox import OutgoingEvent, WebhookMessage
from ..console.webhooks import Webhook
from ..core.vehicle import State
from .live import LiveShadow
from .store import Advice

MESSAGE_TYPES = ["advice.given", "advice.compared", "alert.raised", "alert.ended"]
SILENT_FEED_S = 300.0
OLD_POSITION_S = 900.0
LOOK_EVERY_S = 5.0

# All that a webhook gets unless it may have patients' details.
_ADVICE_SUMMARY = "call priority advised_unit advised_eta_s sent_unit sent_eta_s"


class FeedAlert(Struct, frozen=True):
    """Trouble with the feed, which makes the advice unsound. It needs no acknowledging."""

    id: str
    kind: str
    text: str
    unit: str | None
    raised_s: float
    ended_s: float | None = None


class ShadowEvents:
    def __init__(self, live: LiveShadow, webhooks: Sequence[Webhook]) -> None:
        self.stream = EventStream(live.out, live.counters, status=self.status, webhooks=webhooks)
        self.alerts: dict[str, FeedAlert] = {}  # those that stand
        self._live = live
        self._started_s = time.time()

    @contextmanager
    def following(self) -> Iterator[Self]:
        """This outlasts the server, so advice given while stopping is sent at the next start."""
        with self.stream.opened():
            self.alerts = self.stream.outbox.checkpoint(dict[str, FeedAlert]) or {}
            self._live.listeners.append(self._on_advice)
            yield self
            self._live.listeners.remove(self._on_advice)

    def status(self) -> dict[str, object]:
        live = self._live
        return {
            "events": live.store.counts(),
            # It is 0 once the advice has caught up with the feed.
            "work_left": next(live.store.rows("SELECT count(*) FROM work"))[0],
            "alerts": list(self.alerts.values()),
            "alarms": sorted(live.counters.alarms),
        }

    async def keep_looking(self) -> None:
        while True:
            await asyncio.sleep(LOOK_EVERY_S)
            before = self.alerts
            standing = {alert.id: before.get(alert.id, alert) for alert in self._troubles()}
            changed = [alert for key, alert in standing.items() if key not in before]
            ended = (alert for key, alert in before.items() if key not in standing)
            changed += (structs.replace(alert, ended_s=time.time()) for alert in ended)
            if changed and self.stream.publish(
                list(map(_alert_event, changed)), checkpoint=standing
            ):
                self.alerts = standing

    def _troubles(self) -> Iterator[FeedAlert]:
        heard_s, now_s = self._live.heard_unix_s, time.time()
        was_silent = heard_s is None and "feed_silent" in self.alerts  # a restart ends nothing
        if was_silent or now_s > (heard_s or self._started_s) + SILENT_FEED_S:
            text = f"No event has come for over {SILENT_FEED_S / 60:.0f} min."
            yield FeedAlert("feed_silent", "feed_silent", text, None, now_s)
        for unit in self._live.units():
            is_old = (unit.position_age_s or 0.0) > OLD_POSITION_S
            if is_old and unit.status.state is not State.OFF_DUTY:
                name = unit.spec.id
                text = f"{name} has sent no position for over {OLD_POSITION_S / 60:.0f} min."
                yield FeedAlert(f"position_unknown:{name}", "position_unknown", text, name, now_s)

    def _on_advice(self, advice: Advice) -> None:
        summary = {name: getattr(advice, name) for name in _ADVICE_SUMMARY.split()}
        # Advice is given, perhaps again, until the service sends a unit. It has the feed's time.
        step = "given" if advice.sent_unit is None else "compared"
        message = WebhookMessage(f"advice.{step}", advice.time_s, summary)
        self.stream.publish([OutgoingEvent("advice", advice, message)])


def _alert_event(alert: FeedAlert) -> OutgoingEvent:
    step = "raised" if alert.ended_s is None else "ended"
    message = WebhookMessage(
        f"alert.{step}", alert.ended_s or alert.raised_s, structs.asdict(alert)
    )
    return OutgoingEvent("alert", alert, message)
