"""Webhooks as standardwebhooks.com specifies them: the operator's list, and the sender."""

from __future__ import annotations

import asyncio
import hmac
import random
import re
import time
import tomllib
from base64 import b64decode, b64encode
from collections.abc import Collection
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import aiohttp
import msgspec
from msgspec import Meta, Struct
from yarl import URL

from ..core.errors import InputError
from ..core.wording import listed, quoted
from ..runtime.addresses import Endpoint
from ..runtime.documents import read_limited, text_of
from ..runtime.files import warn_if_open_to_others
from ..runtime.logs import Counters, log
from ..runtime.release import RELEASE
from .outbox import Outbox, UnsentMessage

ANSWER_WITHIN_S = 15.0
FIRST_PAUSE_S = 1.0
PUT_OFF_S = 60.0

_LONGEST_PAUSE_S = 30.0
_LONGEST_WAIT_S = 3600.0
_TRIES_IN_A_ROW = 3
_BUSY = {408, 429, 502, 503, 504}  # these say nothing against the message itself
_GONE = 410


class Webhook(NamedTuple):
    name: str
    url: URL
    keys: list[bytes]
    types: frozenset[str]
    has_patient_details: bool


class _WebhookTable(Struct, forbid_unknown_fields=True):
    url: str
    secret: str | Annotated[list[str], Meta(min_length=1)]
    events: Annotated[list[str], Meta(min_length=1)] | None = None
    patient_details: bool = False
    allow_http: bool = False


class _WebhookFile(Struct, forbid_unknown_fields=True):
    version: Literal[1] = 1
    webhooks: dict[str, object] = {}


def read_webhooks(path: Path | None, types: Collection[str]) -> list[Webhook]:
    """`types` are those of the messages that this process makes. No error quotes a secret."""
    if path is None:
        return []
    content, where = read_limited(path, 2**20), str(path)
    warn_if_open_to_others(path, path.stat(), "webhooks' secrets")
    webhooks = []
    try:
        tables = msgspec.convert(tomllib.loads(text_of(content)), _WebhookFile).webhooks
        for name, table in tables.items():
            where = f"{path}, webhook {quoted(name)}"
            webhooks.append(_webhook(name, msgspec.convert(table, _WebhookTable), types))
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    except (ValueError, RecursionError) as error:
        cause = str(error).rstrip(".")
        raise InputError(
            f"{where}: {cause}. Each webhook is a table [webhooks.NAME] with `url` and `secret`."
        ) from None
    if not webhooks:
        log.warning(f"{path} names no webhook, so nothing will be sent.")
    return webhooks


def _webhook(name: str, table: _WebhookTable, types: Collection[str]) -> Webhook:
    if not re.fullmatch(r"[\w-]{1,40}", name, re.ASCII):
        raise InputError("a name has at most 40 plain letters, digits and hyphens.")
    try:
        url = URL(table.url)
        host = Endpoint(url.raw_host or "", url.port or 0)
    except ValueError:
        url = URL()
    if url.scheme not in ("http", "https") or not host.host:
        raise InputError("`url` must be an address such as https://cad.example/hooks.")
    if url.scheme == "http" and not (host.is_loopback or table.allow_http):
        raise InputError(
            "anyone on the way could read what goes to an http:// address. Use https://, or "
            "on a private network set `allow_http = true`."
        )
    chosen = set() if table.events else set(types)
    for wanted in table.events or ():
        if not (found := {one for one in types if wanted in (one, one.partition(".")[0])}):
            raise InputError(f"{quoted(wanted)} is not among {listed(types, limit=len(types))}.")
        chosen |= found
    secrets = [table.secret] if isinstance(table.secret, str) else table.secret
    return Webhook(name, url, list(map(_key, secrets)), frozenset(chosen), table.patient_details)


def _key(secret: str) -> bytes:
    try:
        key = b64decode(secret.removeprefix("whsec_"), validate=True)
    except ValueError:
        key = b""
    if not secret.startswith("whsec_") or not 24 <= len(key) <= 64:
        raise InputError(
            "`secret` must be whsec_ and then 24 to 64 random bytes in base64. "
            "This makes one: echo whsec_$(openssl rand -base64 32)"
        )
    return key


class WebhookSender:
    """Gives one webhook its messages, one at a time and in order. Nothing waits for it."""

    def __init__(self, webhook: Webhook, outbox: Outbox, counters: Counters) -> None:
        self.news = asyncio.Event()
        self._webhook = webhook
        self._outbox = outbox
        self._counters = counters
        self._failures = 0  # in a row

    async def run(self) -> None:
        async with aiohttp.ClientSession(
            timeout=aiohttp.ClientTimeout(ANSWER_WITHIN_S),
            cookie_jar=aiohttp.DummyCookieJar(),
            headers={"Content-Type": "application/json", "User-Agent": f"ambuswarm/{RELEASE}"},
        ) as session:
            while True:
                try:
                    await self._step(session)
                except Exception as error:
                    message = f"Cannot serve the webhook {self._webhook.name}."
                    self._counters.trouble("webhooks_failed", message, error=error)
                    await asyncio.sleep(_LONGEST_PAUSE_S)

    async def _step(self, session: aiohttp.ClientSession) -> None:
        name, outbox, counters = self._webhook.name, self._outbox, self._counters
        alarm = f"webhook_failing:{name}"
        if not self._failures and not outbox.has_postponed(name):
            counters.clear_alarm(alarm)
        if (delivery := outbox.next_delivery(name)) is None:
            self.news.clear()
            timer = asyncio.get_running_loop().call_later(PUT_OFF_S / 10, self.news.set)
            await self.news.wait()
            timer.cancel()
            return
        status, cause, asked_s = await self._post(session, delivery)
        if 200 <= status < 300:
            outbox.note_sent(name, delivery.number)
            counters.counts["webhooks_sent"] += 1
            self._failures = 0
            return
        trouble = f"The webhook {name} {cause}."
        counters.trouble("webhooks_failed", trouble)
        self._failures += 1
        if status == _GONE:
            counters.raise_alarm(alarm, f"{trouble} It gets nothing more until a restart.")
            await asyncio.Future()
        if self._failures >= _TRIES_IN_A_ROW:
            counters.raise_alarm(alarm, f"{trouble} Its messages are kept, and tried again.")
        if status and status not in _BUSY:
            self._note_refusal(delivery)
        pause_s = _back_off_s(FIRST_PAUSE_S, self._failures - 1, _LONGEST_PAUSE_S)
        await asyncio.sleep(max(pause_s, asked_s))

    def _note_refusal(self, delivery: UnsentMessage) -> None:
        """One message that the receiver cannot take must not hold up all the rest."""
        due_s = 0.0
        if (over := delivery.refusals + 1 - _TRIES_IN_A_ROW) >= 0:
            due_s, self._failures = time.time() + _back_off_s(PUT_OFF_S, over, _LONGEST_WAIT_S), 0
        self._outbox.note_refused(self._webhook.name, delivery.number, due_s)

    async def _post(
        self, session: aiohttp.ClientSession, delivery: UnsentMessage
    ) -> tuple[int, str, float]:
        """Returns the status (0 for no answer), a phrase for it, and any pause asked for."""
        webhook, message, sent_s = self._webhook, delivery.message, int(time.time())
        data = msgspec.Raw(delivery.content) if webhook.has_patient_details else message.summary
        moment = datetime.fromtimestamp(message.unix_s, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
        body = msgspec.json.encode({"type": message.type, "timestamp": moment, "data": data})
        signed = f"{delivery.message_id}.{sent_s}.".encode() + body
        digests = (b64encode(hmac.digest(key, signed, "sha256")).decode() for key in webhook.keys)
        headers = {
            "webhook-id": delivery.message_id,
            "webhook-timestamp": str(sent_s),
            "webhook-signature": " ".join(f"v1,{digest}" for digest in digests),
        }
        try:
            # A redirect would take the message to an address that the operator never set.
            post = session.post(webhook.url, data=body, headers=headers, allow_redirects=False)
            async with post as answer:
                asked = re.fullmatch("[0-9]{1,9}", answer.headers.get("Retry-After", ""))
                asked_s = min(float(asked[0]), _LONGEST_WAIT_S) if asked else 0.0
                return answer.status, f"answered {answer.status}", asked_s
        except TimeoutError:
            return 0, f"did not answer within {ANSWER_WITHIN_S:g} s", 0.0
        except aiohttp.ClientConnectorError as error:
            return 0, f"cannot be reached ({error})", 0.0
        except (aiohttp.ClientError, OSError, ValueError) as error:
            # The text of these errors may hold the address's path, which is often a secret.
            return 0, f"gave no proper answer ({type(error).__name__})", 0.0


def _back_off_s(first_s: float, times: int, longest_s: float) -> float:
    """An exponential back-off, with jitter so that senders do not all retry together."""
    return min(first_s * 2.0 ** min(times, 20), longest_s) * random.uniform(0.8, 1.0)
