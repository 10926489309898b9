"""The certificate of an HTTP server, from PEM files that may be renewed while it runs."""

from __future__ import annotations

import asyncio
import ssl
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NoReturn

from cryptography import x509

from ..core.errors import InputError
from .documents import read_limited
from .files import raise_if_system_error, warn_if_open_to_others
from .logs import log

_MAX_BYTES = 1_000_000
_WARN_AHEAD = timedelta(days=14)
_CHECK_EVERY_S = 60.0


def read_certificate(path: Path) -> x509.Certificate:
    """Reads the file's first certificate, which is the server's own."""
    content = read_limited(path, _MAX_BYTES)
    try:
        return x509.load_pem_x509_certificate(content)
    except (ValueError, x509.InvalidVersion):
        raise InputError(
            f"{path} holds no certificate in PEM, which has a line -----BEGIN CERTIFICATE-----."
        ) from None


def check_authorities(path: Path) -> None:
    """Checks that a client can verify servers with this file."""
    read_certificate(path)
    try:
        ssl.create_default_context(cafile=path)
    except ssl.SSLError:
        raise InputError(f"{path} has a damaged certificate. Copy it again.") from None


class ServerCertificate:
    """An expired certificate is still served, since a dispatch service must not stop for it."""

    def __init__(self, certificate: Path, key: Path | None = None) -> None:
        self.context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        self._certificate, self._key = certificate, key or certificate
        self._warned: tuple[object, ...] = ()
        self._load()

    async def keep_fresh(self) -> NoReturn:
        while True:
            self.refresh()
            await asyncio.sleep(_CHECK_EVERY_S)

    def refresh(self) -> None:
        """Takes up renewed files. It warns of trouble once a day."""
        now, trouble = datetime.now(UTC), ""
        try:
            if self._read() != self._served:
                self._load()
                log.info(f"Now serving the renewed {self._certificate}.")
        except InputError as error:
            trouble = f"{error} Keeping the certificate that was loaded before."
        if not trouble and self._expires < now + _WARN_AHEAD:
            verb = "expired" if self._expires < now else "expires"
            trouble = f"{self._certificate} {verb} on {self._expires:%Y-%m-%d}. Renew it."
        if trouble and self._warned != (trouble, now.date()):
            self._warned = trouble, now.date()
            log.warning(trouble)

    def _read(self) -> tuple[bytes, bytes]:
        return read_limited(self._certificate, _MAX_BYTES), read_limited(self._key, _MAX_BYTES)

    def _load(self) -> None:
        content, key = self._read(), self._key
        expires = read_certificate(self._certificate).not_valid_after_utc
        if b"PRIVATE KEY-----" not in content[1]:
            raise InputError(f"{key} holds no private key in PEM. Give its file with --tls-key.")

        def refuse_password() -> NoReturn:
            raise InputError(f"{key} has a password. Take it off with `openssl pkey`.")

        try:
            # A failure would leave a context with half a pair, so a spare one goes first.
            for context in (ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), self.context):
                context.load_cert_chain(self._certificate, key, refuse_password)
        except OSError as error:
            if not isinstance(error, ssl.SSLError):
                raise_if_system_error(key, error)
            cause = str(getattr(error, "reason", None) or "damaged file").replace("_", " ").lower()
            raise InputError(
                f"{key} and {self._certificate} cannot serve as a key and its certificate: {cause}."
            ) from None
        self._served, self._expires = content, expires
        warn_if_open_to_others(key, key.stat(), "a private key")
