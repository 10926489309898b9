import asyncio

import pytest
from aiohttp import web

from ambuswarm.runtime.http import guard, read_json, read_token, serving
from ambuswarm.runtime.logs import Counters
from support.live import ANY_PORT

TOKEN = "a-secret-of-some-length"
GOOD = f"Host: localhost\r\nConnection: close\r\nAuthorization: Bearer {TOKEN}\r\n"
BODY = f"POST / HTTP/1.1\r\n{GOOD}Content-Type: application/json\r\n"


async def answers_to(request, counters):
    async def handle(request):
        return web.Response(text=str(1 / await read_json(request, int)))

    app, answers = web.Application(middlewares=[guard(TOKEN, is_public=lambda _: False)]), set()
    app.router.add_post("/", handle)
    async with serving(app, ANY_PORT, counters) as address:
        for _ in range(20):
            reader, writer = await asyncio.open_connection(address.host, address.port)
            writer.write(request.encode())
            answers.add((await reader.read()).split()[1])
            writer.close()
    return answers


@pytest.mark.parametrize(
    "request_text",
    [
        f"GET / HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}\r\r\n\r\n",
        f"GET / HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}{'x' * 9000}\r\n\r\n",
        f"GET /?token={TOKEN} HTTP/9\r\n\r\n",
        f"{BODY}Transfer-Encoding: chunked\r\n\r\n{TOKEN}\r\n",
        f"{BODY}Content-Encoding: gzip\r\nContent-Length: {len(TOKEN)}\r\n\r\n{TOKEN}",
    ],
    ids=["return", "long", "version", "chunk", "gzip"],
)
async def test_a_malformed_request_is_logged_once_and_never_quoted(request_text, caplog):
    counters = Counters()
    assert await answers_to(request_text, counters) == {b"400"}
    assert counters.counts == {"malformed_requests": 20}
    assert len(caplog.records) == 1
    assert TOKEN not in caplog.text
    assert "Traceback" not in caplog.text


async def test_a_bug_in_a_handler_keeps_its_traceback_once(caplog):
    assert await answers_to(f"{BODY}Content-Length: 1\r\n\r\n0", Counters()) == {b"500"}
    assert caplog.text.count("ZeroDivisionError") == 1


@pytest.mark.parametrize(("mode", "warnings"), [(0o600, 0), (0o400, 0), (0o644, 1), (0o602, 1)])
def test_a_token_file_that_is_open_to_others_is_taken_with_a_warning(
    tmp_path, caplog, mode, warnings
):
    path = tmp_path / "http.token"
    path.write_text(TOKEN)
    path.chmod(mode)
    assert read_token(path) == TOKEN
    assert caplog.text.count(f"chmod 600 {path}") == warnings
