"""The steps that all changes share: the rate limit, looking up names, and journalling."""

from __future__ import annotations

from collections.abc import Collection

from aiohttp import web

from ..broker.shell import BrokerShell
from ..core.errors import InputError, RequestError
from ..maps.snap import Snapper
from ..runtime.rate_limit import TokenBucket
from ..scenario.tables.lists import find_name
from .access import Access

CHANGES_PER_S = 100
CHANGES_IN_A_BURST = 1000

REFUSALS = {
    429: "Too many changes, or too fast.",
    503: "The journal cannot be written, or the broker is catching up with a peer.",
}


class ChangeGate:
    def __init__(self, shell: BrokerShell, access: Access) -> None:
        self._shell = shell
        self._access = access
        self._snapper = Snapper(shell.region.graph)
        self._bucket = TokenBucket(CHANGES_PER_S, CHANGES_IN_A_BURST)

    async def ready_for(self, change: web.Request) -> None:
        """Catches up with peers first: a request that waited out a freeze may be outdated."""
        if self._shell.peer_watch.may_be_behind:
            await self._shell.peer_watch.wake()
            if change.transport is None or change.transport.is_closing():
                raise RequestError(503, "The client has hung up.")

    def check_rate(self) -> None:
        if self._bucket.take():
            message = f"The broker takes at most {CHANGES_PER_S} changes a second. Try again."
            raise RequestError(429, message, {"Retry-After": "1"})

    def author(self, request: web.Request) -> str:
        return self._access.name_of(request)

    def note(self, request: web.Request, verb: str, subject: str, detail: str = "") -> None:
        """Journals who did what. The words form a sentence, and never hold an address or note."""
        by = self.author(request)
        self._shell.intake.note_action(by, verb, subject, detail, self._shell.clock.now_s())

    def store(self) -> None:
        if not self._shell.commit():
            raise RequestError(503, "The broker cannot write its journal, and is stopping.")

    async def commit(self, subject: str) -> None:
        """Waits until the change is on this broker's disk, and on a peer's if one is in reach."""
        self._shell.intake.replicator.push(subject)  # a repeated request waits for the peer too
        self.store()
        await self._shell.peer_watch.confirmed(subject)

    def unknown(self, what: str, name: str) -> RequestError:
        if self._shell.peer_watch.may_be_behind:
            message = f"This broker is catching up, and may not have that {what} yet. Try again."
            return RequestError(503, message, {"Retry-After": "1"})
        return RequestError(404, f"No {what} is named {name[:200]}.")

    def find_name(self, given: str, known: Collection[str], kind: str, status: int = 422) -> str:
        """The known spelling of a name in any case."""
        try:
            return find_name(given, known, kind)
        except InputError as error:
            raise RequestError(status, str(error)[:1].upper() + str(error)[1:]) from error

    def vertex_at(self, lat: float, lon: float) -> int:
        vertex, distance_m = self._snapper.snap(lat, lon)
        limit_m = self._shell.region.config.max_snap_m
        if distance_m > limit_m:
            is_swapped = abs(lon) <= 90 and self._snapper.snap(lon, lat)[1] <= limit_m
            raise RequestError(
                422,
                f"{lat}, {lon} is {distance_m / 1000:,.1f} km from the nearest road of "
                f"the map, and the limit is {limit_m / 1000:g} km."
                + (" Latitude and longitude seem to be swapped." if is_swapped else ""),
            )
        return int(vertex)
