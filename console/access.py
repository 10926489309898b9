"""Identifies the caller of a request by its token, and checks the caller's role."""

from __future__ import annotations

import hmac
from pathlib import Path
from typing import get_args

from aiohttp import web

from ..core.errors import InputError, RequestError
from ..runtime.http import bearer_token
from ..runtime.logs import Counters
from ..viewer.views import Caller, Role
from .tokens import ANYONE, OWNER, digest_of, read_tokens

_ROLES: tuple[Role, ...] = get_args(Role)  # each may do all that the ones before it may


class Access:
    """`token` is the broker's own. The list at `named` is read again whenever it changes."""

    def __init__(self, token: str | None, named: Path | None, counters: Counters) -> None:
        self._owner = token and digest_of(token)
        self._path = named
        self._counters = counters
        self._stamp: tuple[int, ...] | None = None
        self._named: dict[str, Caller] = {}

    def caller(self, request: web.Request) -> Caller | None:
        if not self._owner:
            return Caller(ANYONE, "admin")
        digest = digest_of(bearer_token(request))
        if hmac.compare_digest(digest, self._owner):
            return Caller(OWNER, "admin")
        self._refresh()
        return self._named.get(digest)

    def admits(self, request: web.Request) -> bool:
        return self.caller(request) is not None

    def require(self, request: web.Request, role: Role) -> Caller:
        if (caller := self.caller(request)) is None:
            raise RequestError(401, "The token has been revoked.", {"WWW-Authenticate": "Bearer"})
        if _ROLES.index(caller.role) < _ROLES.index(role):
            message = f"This needs the role {role}. The token of {caller.name} has {caller.role}."
            raise RequestError(403, message)
        return caller

    def name_of(self, request: web.Request) -> str:
        caller = self.caller(request)
        return caller.name if caller else "a token just revoked"

    def _refresh(self) -> None:
        """A list that cannot be read must not lock the dispatchers out in mid-shift."""
        if self._path is None:
            return
        try:
            status = self._path.stat()
            stamp = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
            if stamp != self._stamp:
                tokens = read_tokens(self._path)
                self._named = {one.sha256: Caller(one.name, one.role) for one in tokens}
                self._stamp = stamp
        except FileNotFoundError:
            self._named, self._stamp = {}, None
        except (InputError, OSError) as error:
            self._counters.raise_alarm("tokens_unreadable", f"{error} The last good list holds.")
            return
        self._counters.clear_alarm("tokens_unreadable")
