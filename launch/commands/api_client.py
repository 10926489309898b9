"""A small client of the broker's HTTP API."""

from __future__ import annotations

import json
from typing import Any
from urllib.parse import quote, urlsplit

import requests

from ...core.errors import InputError
from ...runtime.addresses import Endpoint

_TIMEOUT_S = 10.0


class Unreachable(InputError):
    """No answer came, so the request may or may not have taken effect."""


class ApiClient:
    def __init__(self, url: str, token: str | None = None) -> None:
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        try:
            parts = urlsplit(self.url)
            if parts.scheme not in ("http", "https") or not parts.netloc:
                raise ValueError
            endpoint = Endpoint.parse(parts.netloc, default_port=80)
        except ValueError:
            raise InputError(f"{url!r} is not a URL such as http://127.0.0.1:7780.") from None
        self._session = requests.Session()
        self._session.trust_env = not endpoint.is_loopback  # no proxy for this machine
        if token:
            self._session.headers["Authorization"] = f"Bearer {token}"
            self._session.auth = lambda request: request  # or ~/.netrc would replace the token

    def ask(self, method: str, *path: str, body: Any = None, **query: Any) -> Any:
        """The JSON answer of /api/ and then the path."""
        url = "/".join([self.url, "api", *(quote(part, safe="") for part in path)])
        try:
            response = self._session.request(
                method, url, json=body, params=query, timeout=_TIMEOUT_S, allow_redirects=False
            )
        except requests.RequestException as error:
            raise Unreachable(
                f"No broker answers at {self.url}. Is it running? If it is elsewhere, give --url."
            ) from error
        try:
            answer = json.loads(response.content)
            if response.status_code < 300:
                return answer
            message = str(answer["error"])
        except (ValueError, TypeError, KeyError):
            message = f"{self.url} answers {response.status_code}, and not as a broker does."
        if response.status_code == 401:
            message = "The broker needs its token. Give --token-file, or set AMBUSWARM_TOKEN."
        raise InputError(message)
