"""A small client of the brokers' HTTP API."""

from __future__ import annotations

import json
import ssl
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from threading import Thread
from typing import Any
from urllib.parse import quote, urlsplit

import requests

from ...core.errors import InputError
from ...runtime.addresses import Endpoint

_TIMEOUT_S = 10.0
_FOLLOW_S = 2.0
_ASK_NEXT_AFTER_S = 1.0


class Unreachable(InputError):
    """No answer came, so the request may or may not have taken effect."""


class NotFound(InputError):
    """The broker has no such route, call or unit."""


class ApiClient:
    """`urls` are separated by commas. A broker that fails or is slow does not hold a request up:
    the next is asked too, and the first answer counts. So a request must be safe to repeat."""

    def __init__(self, urls: str, token: str | None = None, ca_file: Path | None = None) -> None:
        self.urls = list(dict.fromkeys(_checked(url.strip()) for url in urls.split(",")))
        self._token = token
        self._ca_file = ca_file

    def only(self, url: str) -> ApiClient:
        return ApiClient(url, self._token, self._ca_file)

    def ask(self, method: str, *path: str, body: Any = None, **query: Any) -> Any:
        """Send a request to /api/PATH for its JSON. Whoever answers is asked first next."""
        outcomes: SimpleQueue[tuple[str, Any]] = SimpleQueue()

        def attempt(url: str) -> None:
            try:
                outcomes.put((url, self._ask_one(url, method, path, body, query)))
            except Exception as error:
                outcomes.put((url, error))

        unasked = list(self.urls)
        failures: list[Unreachable] = []
        while len(failures) < len(self.urls):
            if unasked:
                Thread(target=attempt, args=[unasked.pop(0)], daemon=True).start()
            with suppress(Empty):
                url, outcome = outcomes.get(timeout=_ASK_NEXT_AFTER_S)
                if isinstance(outcome, Unreachable):
                    failures.append(outcome)
                elif isinstance(outcome, Exception):
                    raise outcome
                else:
                    self.urls.sort(key=lambda other: other != url)
                    return outcome
        raise Unreachable(" ".join(map(str, failures)))

    def follow(self, answer: Any, *path: str, until: Callable[[Any], bool]) -> Any:
        """Reads the path again, for a moment, until the fleet has acted on a change."""
        deadline_s = time.monotonic() + _FOLLOW_S
        with suppress(InputError):  # the change is in the journal, whatever happens now
            while not until(answer) and time.monotonic() < deadline_s:
                time.sleep(0.05)
                answer = self.ask("GET", *path)
        return answer

    def tell_others(self, *path: str, body: Any) -> None:
        """Post to every broker but the one that answered last. One that accepts goes first next."""
        takers: list[str] = []

        def attempt(url: str) -> None:
            with suppress(InputError):
                self._ask_one(url, "POST", path, body, {})
                takers.append(url)

        threads = [Thread(target=attempt, args=[url], daemon=True) for url in self.urls[1:]]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join(_FOLLOW_S / len(threads))
        self.urls.sort(key=lambda url: url not in takers[:1])

    def _ask_one(
        self, base: str, method: str, path: tuple[str, ...], body: Any, query: dict[str, Any]
    ) -> Any:
        url = "/".join([base, "api", *(quote(part, safe="") for part in path)])
        try:
            with requests.Session() as session:
                session.trust_env = not _endpoint(base).is_loopback  # no proxy for this machine
                if self._token:
                    session.headers["Authorization"] = f"Bearer {self._token}"
                    session.auth = lambda request: request  # or ~/.netrc would replace the token
                if body is not None:
                    session.headers["Content-Type"] = "application/json"
                response = session.request(
                    method,
                    url,
                    data=None if body is None else _encoded(body),
                    params=query,
                    timeout=_TIMEOUT_S,
                    allow_redirects=False,
                    verify=str(self._ca_file) if self._ca_file else True,
                )
        except requests.RequestException as error:
            raise Unreachable(_why_unanswered(base, error)) from error
        try:
            answer = json.loads(response.content)
            if response.status_code < 300:
                return answer
            message = str(answer["error"])
        except (ValueError, TypeError, KeyError):
            message = f"{base} answers {response.status_code}, and not as a broker does."
        if response.status_code == 401:
            message = "The broker needs its token. Give --token-file, or set AMBUSWARM_TOKEN."
            message += " It does not know the one that was sent." if self._token else ""
        if message in ("Not Found.", "Method Not Allowed."):
            message = f"The broker at {base} does not know this request. It may need upgrading."
        if response.status_code == 404:
            raise NotFound(message)
        raise (Unreachable if response.status_code >= 500 else InputError)(message)


def _encoded(body: Any) -> bytes:
    """JSON with no escapes, which is shorter, since a broker of 0.2.0 takes only a small body."""
    return json.dumps(body, ensure_ascii=False).encode(errors="replace")


def _why_unanswered(url: str, error: BaseException) -> str:
    cause: BaseException | None = error
    while cause and not isinstance(cause, ssl.SSLError | ConnectionResetError):
        cause = cause.__cause__ or cause.__context__
    if isinstance(cause, ssl.SSLCertVerificationError):
        return (
            f"The certificate of {url} is not trusted: {cause.verify_message.rstrip('.')}. Use a "
            "name that it is made out to, and for one from `deploy`, give --ca-file with ca.crt."
        )
    if isinstance(cause, ssl.SSLError):
        return f"{url} does not answer in TLS. If that broker has no certificate, write http://."
    if cause and url.startswith("http:"):
        return f"{url} closed the connection. If that broker has a certificate, write https://."
    return f"No broker answers at {url}. Is it running? If it is elsewhere, give --url."


def _endpoint(url: str) -> Endpoint:
    return Endpoint.parse(urlsplit(url).netloc, default_port=80)


def _checked(text: str) -> str:
    url = (text if "://" in text else f"http://{text}").rstrip("/")
    with suppress(ValueError):
        if urlsplit(url).scheme in ("http", "https") and _endpoint(url):
            return url
    raise InputError(f"{text!r} is not a URL such as http://127.0.0.1:7780.")
