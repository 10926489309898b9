"""A benchmark's client of a running broker: it sends calls and follows the event stream."""

from __future__ import annotations

import asyncio
import json
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

import aiohttp

from ...core.calls import Call
from ...core.errors import InputError

_PATIENCE_S = 90.0
_POLL_S = 0.05


class Watcher:
    def __init__(self, session: aiohttp.ClientSession) -> None:
        self.calls: dict[str, dict[str, Any]] = {}
        self.heard_s: dict[str, float] = {}  # when each call last changed unit
        self._session = session
        self._last_event_s = time.perf_counter()
        self._news = asyncio.Event()

    @asynccontextmanager
    async def listening(self) -> AsyncIterator[None]:
        task = asyncio.create_task(self._listen())
        try:
            yield
        finally:
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task

    async def get(self, path: str) -> Any:
        async with self._session.get(path, raise_for_status=True) as response:
            return await response.json()

    async def submit(self, name: str, place: Call, care_s: float = 0.0) -> None:
        """A unit that happens to be on the spot stays there for `care_s`."""
        care = {"on_scene_s": care_s, "handover_s": None}
        await self._post("/api/calls", id=name, lat=place.lat, lon=place.lon, **care)

    async def cancel(self, name: str) -> None:
        await self._post(f"/api/calls/{name}/cancel")

    async def unit_for(self, name: str, *, but: str | None = None) -> dict[str, Any]:
        await self.until(lambda: self.calls.get(name, {}).get("unit") not in (None, but))
        return self.calls[name]

    async def until(self, condition: Callable[[], bool]) -> None:
        async with _patience("A call found no unit"):
            while not condition():
                self._news.clear()
                await self._news.wait()

    async def settle(self, quiet_s: float) -> None:
        self._last_event_s = time.perf_counter()
        async with _patience("The swarm did not settle"):
            while (left_s := self._last_event_s + quiet_s - time.perf_counter()) > 0:
                await asyncio.sleep(left_s)

    async def members_are(self, count: int) -> None:
        async with _patience("A unit did not leave or join"):
            while (await self.get("/api/status"))["units_connected"] != count:
                await asyncio.sleep(_POLL_S)

    async def _post(self, path: str, **body: object) -> None:
        async with self._session.post(path, json=body) as response:
            if not response.ok and response.status != 409:  # a unit on the spot is there at once
                raise InputError((await response.json())["error"])

    async def _listen(self) -> None:
        """Across restarts of the broker."""
        while True:
            with suppress(aiohttp.ClientError):
                no_limit = aiohttp.ClientTimeout()
                async with self._session.get("/api/events", timeout=no_limit) as response:
                    for call in await self.get("/api/calls"):
                        self._hear("call", call)
                    while event := await response.content.readuntil(b"\n\n"):
                        kind, _, data = event.decode().partition("\ndata: ")
                        if line := data.partition("\n")[0]:
                            self._hear(kind.removeprefix("event: "), json.loads(line))
            await asyncio.sleep(_POLL_S)

    def _hear(self, kind: str, content: dict[str, Any]) -> None:
        now_s = time.perf_counter()
        if kind != "auction":  # calls are auctioned again for as long as they wait
            self._last_event_s = now_s
        if kind == "call":
            name = content["id"]
            if name not in self.calls or self.calls[name]["unit"] != content["unit"]:
                self.heard_s[name] = now_s
            self.calls[name] = content
            self._news.set()


@asynccontextmanager
async def _patience(what: str) -> AsyncIterator[None]:
    try:
        async with asyncio.timeout(_PATIENCE_S):
            yield
    except TimeoutError:
        raise InputError(f"{what} in {_PATIENCE_S:.0f} s. Is the machine overloaded?") from None
