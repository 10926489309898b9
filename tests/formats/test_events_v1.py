"""A list of webhooks, and a log with one unsent message. Every later release must open them."""

import shutil
from contextlib import closing
from pathlib import Path

from ambuswarm.console.broker_events import MESSAGE_TYPES
from ambuswarm.console.outbox import Outbox
from ambuswarm.console.webhooks import read_webhooks

STORED = Path(__file__).with_name("events-v1")


def test_the_webhook_still_has_its_message_to_come(tmp_path):
    (webhook,) = read_webhooks(STORED / "webhooks.toml", MESSAGE_TYPES)
    assert {"call.waiting", "alert.raised"} < webhook.types
    shutil.copy(STORED / "events.sqlite", tmp_path)
    with closing(Outbox(tmp_path, {})) as outbox:
        message = outbox.next_delivery(webhook.name).message
    assert (message.type, message.summary["id"]) == ("call.waiting", "c")
