"""`replay`."""

from __future__ import annotations

import asyncio
import webbrowser
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .terminal import console, progress

if TYPE_CHECKING:
    from aiohttp import web

    from ...runtime.addresses import Endpoint


def replay(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder that `swarm` or `simulate` wrote.")
    ],
    http_port: Annotated[
        int, typer.Option(min=0, max=65535, help="The page's port. 0 takes any free one.")
    ] = 0,
    http_host: Annotated[
        str, typer.Option(help="The address to serve on. Beyond loopback it needs a token.")
    ] = "127.0.0.1",
    token_file: Annotated[
        Path | None, typer.Option(help="A file with the token that viewers must give.")
    ] = None,
    open_browser: Annotated[
        bool, typer.Option("--open", help="Open the page in your browser.")
    ] = False,
) -> None:
    """Play a finished run on the map, until Ctrl-C."""
    from ...records.folder import read_run
    from ...runtime.addresses import Endpoint
    from ...runtime.http import choose_token
    from ...viewer.replay import Replay, replay_app

    endpoint = Endpoint.parse(str(Endpoint(http_host, http_port)))
    token = choose_token(endpoint, token_file)
    run = read_run(folder)
    with progress("Reading the run"):
        credit, names = run.compiled_map.credit, run.compiled_map.names
        played = Replay(run.record, run.region, credit, fleet=run.fleet, names=names)
        app = replay_app(played, token)
    asyncio.run(_serve(app, endpoint, open_browser))


async def _serve(app: web.Application, endpoint: Endpoint, open_browser: bool) -> None:
    from ...runtime.http import serving
    from ...runtime.lifetime import Lifetime

    lifetime = Lifetime()
    lifetime.stop_on_signals()
    async with serving(app, endpoint) as bound:
        url = f"http://{bound}/"
        console.print(f"The replay is at {url} (Ctrl-C ends it).")
        if open_browser:
            await asyncio.to_thread(webbrowser.open, url)
        await lifetime.wait()


def register(app: typer.Typer) -> None:
    app.command()(replay)
