"""A broker's API, served in the test's own event loop."""

import asyncio
from contextlib import asynccontextmanager

import aiohttp
from prometheus_client.parser import text_string_to_metric_families

from ambuswarm.console.api import build_app
from ambuswarm.runtime.http import serving

from .live import ANY_PORT, broker_shell

PLACE = {"lat": 0.0, "lon": 0.004}


class Client:
    def __init__(self, session, shell):
        self.session, self.shell = session, shell

    async def ask(self, method, path, body=None, **options):
        async with self.session.request(method, path, json=body, **options) as response:
            return response.status, await response.json()

    async def submit(self, name, **more):
        return await self.ask("POST", "/api/calls", PLACE | {"id": name} | more)

    async def ids(self, query=""):
        return [call["id"] for call in (await self.ask("GET", f"/api/calls{query}"))[1]]

    async def until(self, path, condition=bool):
        """The first answer that meets the condition."""
        async with asyncio.timeout(60):
            while not condition(answer := (await self.ask("GET", path))[1]):
                await asyncio.sleep(0.02)
        return answer

    async def metrics(self):
        async with self.session.get("/metrics") as response:
            families = text_string_to_metric_families(await response.text())
        return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}


@asynccontextmanager
async def served_kit(kit, state, token=None, *, peer_urls=(), webhooks=(), **options):
    async with broker_shell(kit, state, **options) as shell:
        shell.peer_urls.update(peer_urls)
        app = build_app(shell, token=token, named_tokens=state / "tokens.json", webhooks=webhooks)
        async with (
            serving(app, ANY_PORT) as address,
            aiohttp.ClientSession(f"http://{address}") as session,
        ):
            yield Client(session, shell)
