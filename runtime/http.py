"""What every HTTP server of the fleet shares: who may ask, how much, and the form of an error."""

from __future__ import annotations

import asyncio
import hmac
import logging
import os
import re
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import msgspec
from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler, Middleware

from ..core.errors import InputError, RequestError
from .addresses import Endpoint
from .documents import text_of
from .files import warn_if_open_to_others
from .logs import Counters

if TYPE_CHECKING:
    from .tls import ServerCertificate

MAX_BODY_BYTES = 64 * 1024  # the longest address and notes fit, at 12 bytes an escaped character
MIN_TOKEN_LENGTH = 16

_TOKEN = re.compile(r"[!-~]{1,512}")
_READING = frozenset({"GET", "HEAD", "OPTIONS"})
_HEADERS = {"X-Content-Type-Options": "nosniff", "X-Frame-Options": "DENY"}

Body = TypeVar("Body")


def json_response(content: object, status: int = 200) -> web.Response:
    return web.Response(
        body=msgspec.json.encode(content),
        status=status,
        content_type="application/json",
        headers={"Cache-Control": "no-store"},
    )


async def read_json(
    request: web.Request, kind: type[Body], max_bytes: int = MAX_BODY_BYTES
) -> Body:
    body = bytearray()
    try:
        async for chunk in request.content.iter_chunked(MAX_BODY_BYTES):
            body += chunk
            _check_size(len(body), max_bytes)
        return msgspec.json.decode(body.removeprefix(b"\xef\xbb\xbf"), type=kind)
    except msgspec.ValidationError as error:
        raise RequestError(400, f"The body is not valid: {error}.") from error
    except (ValueError, RecursionError, web.RequestPayloadError) as error:
        raise RequestError(400, "The body must be a JSON object, in UTF-8.") from error


def read_query(request: web.Request, kind: type[Body]) -> Body:
    try:
        return msgspec.convert(dict(request.query), kind, strict=False)
    except msgspec.ValidationError as error:
        raise RequestError(400, f"A parameter is not valid: {error}.") from error


def _check_size(size_bytes: int, max_bytes: int) -> None:
    if size_bytes > max_bytes:
        raise RequestError(413, f"A body may have at most {max_bytes:,} bytes.")


def read_token(token_file: Path | None, token: str | None = None) -> str | None:
    """Takes the token from the file, or else the argument, or else AMBUSWARM_TOKEN."""
    if token_file is not None:
        with token_file.open("rb") as file:
            content = file.read(4096)
            warn_if_open_to_others(token_file, os.fstat(file.fileno()), "a token")
        token = text_of(content, errors="replace")
    elif not (token := token or os.environ.get("AMBUSWARM_TOKEN")):
        return None
    if not _TOKEN.fullmatch(token.strip()):
        raise InputError(
            f"{token_file or 'The token'} must be one word of at most 512 plain letters, "
            "digits and signs."
        )
    return token.strip()


def choose_token(endpoint: Endpoint, token_file: Path | None) -> str | None:
    """The token of a server that listens on `endpoint`. Only loopback may go without."""
    token = read_token(token_file)
    if token is None and not endpoint.is_loopback:
        raise InputError(
            f"Serving HTTP on {endpoint} would show patients' locations beyond this machine. "
            "Give a token file, or listen on 127.0.0.1."
        )
    if token is not None and len(token) < MIN_TOKEN_LENGTH:
        raise InputError(f"A token needs at least {MIN_TOKEN_LENGTH} characters.")
    return token


def is_page_file(path: str) -> bool:
    """Whether a path is that of a page or its scripts, which hold no data and need no token."""
    return path == "/" or path.startswith("/static/")


def guard(
    token: str | None,
    *,
    is_public: Callable[[str], bool],
    admits: Callable[[web.Request], bool] = lambda _: False,
    origins: Collection[str] = (),
    tracker_path: str | None = None,
    max_body_bytes: int = MAX_BODY_BYTES,
) -> Middleware:
    """The middleware that checks each request's token, origin and body.

    `is_public` says which paths hold no data, and so need no token. `admits` accepts requests with
    another valid token. Pages from `origins` count as the server's own. At `tracker_path`, every
    method counts as a change, and the handler checks the body itself.
    """

    @web.middleware
    async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            if token is None:
                _check_host(request)
            elif not (is_public(request.path) or admits(request)):
                _check_token(request, token)
            if request.path == tracker_path:
                _check_origin(request)
            elif request.method not in _READING:
                if request.headers.get("Origin") not in origins:
                    _check_origin(request)
                _check_body(request, max_body_bytes)
            response = await handler(request)
        except RequestError as refusal:
            response = json_response({"error": str(refusal)}, refusal.status)
            response.headers.update(refusal.headers)
        except web.HTTPClientError as error:
            response = json_response({"error": f"{error.reason}."}, error.status)
            if "Allow" in error.headers:
                response.headers["Allow"] = error.headers["Allow"]
        if not response.prepared:
            response.headers.update(_HEADERS)
        return response

    return guarded


def _check_host(request: web.Request) -> None:
    """Stops DNS rebinding, in which another site points a name of its own at 127.0.0.1."""
    try:
        is_local = Endpoint.parse(request.host, default_port=80).is_loopback
    except InputError:
        is_local = False
    if not is_local:
        raise RequestError(
            403, "Without a token, this server answers only as localhost or 127.0.0.1."
        )


def bearer_token(request: web.Request) -> str:
    """The request's token, or an empty text if it has none."""
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    return given.strip() if scheme.lower() == "bearer" else ""


def _check_token(request: web.Request, token: str) -> None:
    if not hmac.compare_digest(bearer_token(request).encode(errors="replace"), token.encode()):
        message = "The token is missing or wrong. Send it as `Authorization: Bearer TOKEN`."
        raise RequestError(401, message, {"WWW-Authenticate": "Bearer"})


def _check_origin(request: web.Request) -> None:
    """A browser says where a request comes from. Other clients send neither header."""
    site, origin = request.headers.get("Sec-Fetch-Site"), request.headers.get("Origin")
    if site is not None:
        is_own = site in ("same-origin", "none")
    else:
        is_own = origin is None or origin.partition("://")[2].lower() == request.host.lower()
    if not is_own:
        raise RequestError(403, "A page on another site may not change anything here.")


def _check_body(request: web.Request, max_bytes: int) -> None:
    _check_size(request.content_length or 0, max_bytes)
    if request.body_exists and request.content_type != "application/json":
        raise RequestError(415, "Send the body with `Content-Type: application/json`.")


class _ServerLog(logging.Logger):
    """Replaces aiohttp's log, which quotes every malformed request with its token."""

    def __init__(self, counters: Counters) -> None:
        super().__init__("aiohttp.server", logging.WARNING)
        self._counters = counters

    def handle(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        if isinstance(error, HttpProcessingError | web.RequestPayloadError):
            source = (
                record.args[0] if isinstance(record.args, tuple) and record.args else "a client"
            )
            message = f"Refused a malformed HTTP request from {source} ({type(error).__name__})."
            self._counters.trouble("malformed_requests", message)
        else:
            self._counters.trouble("failed_requests", f"{record.getMessage()}.", error=error)


@asynccontextmanager
async def serving(
    app: web.Application,
    endpoint: Endpoint,
    counters: Counters | None = None,
    certificate: ServerCertificate | None = None,
) -> AsyncIterator[Endpoint]:
    """Yields the address, with the port that was chosen if 0 was asked for."""
    runner = web.AppRunner(
        app,
        access_log=None,
        logger=_ServerLog(counters or Counters()),
        handler_cancellation=True,
        shutdown_timeout=0.5,
    )
    await runner.setup()
    renewing = asyncio.create_task(certificate.keep_fresh()) if certificate else None
    try:
        try:
            host, context = (
                endpoint.to_listen_on().host,
                certificate.context if certificate else None,
            )
            await web.TCPSite(runner, host, endpoint.port, ssl_context=context).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else error
            raise InputError(f"Cannot serve HTTP on {endpoint}: {cause}.") from error
        yield Endpoint(endpoint.host, runner.addresses[0][1])
    finally:
        if renewing:
            renewing.cancel()
        await runner.cleanup()


def url_of(address: Endpoint, certificate: ServerCertificate | None) -> str:
    return f"{'https' if certificate else 'http'}://{address}"
