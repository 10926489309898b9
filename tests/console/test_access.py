"""Named tokens, their roles, and pages from other brokers."""

import re

import pytest

from ambuswarm.console.tokens import add_token, read_tokens, revoke_token
from ambuswarm.core.errors import InputError
from support.boards import PLACE, served_kit
from support.live import kit_on
from support.towns import line

KIT = kit_on(line(10), [0, 9])
TOKEN = "correct-horse-battery"
PEER = "https://second.example"


def bearing(token):
    return {"headers": {"Authorization": f"Bearer {token}"}}


async def test_each_role_may_do_only_its_own_and_actions_have_its_name(tmp_path):
    async with served_kit(KIT, tmp_path, TOKEN) as client:
        viewer = add_token(tmp_path / "tokens.json", "Wall", "view")
        dispatcher = add_token(tmp_path / "tokens.json", "Desk 1", "dispatch")
        paths = (await client.ask("GET", "/openapi.json"))[1]["paths"]
        operations = {(m.upper(), re.sub("{.*}", "x", p)) for p in paths for m in paths[p]}
        refused = {viewer: set(), dispatcher: set(), TOKEN: set()}
        for token, found in refused.items():
            for method, path in operations:
                async with client.session.request(method, path, **bearing(token)) as response:
                    assert response.status not in (401, 500)
                    found.update([(method, path)] * (response.status == 403))
        assert refused[viewer] == {one for one in operations if one[0] != "GET"}
        assert {path for _, path in refused[dispatcher]} == {
            "/api/units/x/kill",
            "/api/units/x/revive",
        }
        assert not refused[TOKEN]

        await client.ask("POST", "/api/calls", PLACE | {"id": "c"}, **bearing(dispatcher))
        await client.ask("PATCH", "/api/calls/c", {"priority": 2}, **bearing(TOKEN))
        lines = (await client.ask("GET", "/api/calls/c/explain", **bearing(viewer)))[1]["lines"]
        assert [line.partition(", ")[2] for line in lines[1:3]] == [
            "Desk 1 took call c at priority 1.",
            "admin changed call c from priority 1 to priority 2.",
        ]
        board = (await client.ask("GET", "/api/board", **bearing(viewer)))[1]
        assert board["you"] == {"name": "Wall", "role": "view"}
    assert viewer not in (tmp_path / "tokens.json").read_text()


async def test_a_revoked_token_is_refused_at_once_and_its_stream_ends(tmp_path):
    path = tmp_path / "tokens.json"
    token = bearing(add_token(path, "Desk", "view"))
    async with (
        served_kit(KIT, tmp_path, TOKEN) as client,
        client.session.get("/api/events", **token) as stream,
    ):
        await stream.content.readuntil(b"\n\n")
        revoke_token(path, "Desk")
        await client.ask("POST", "/api/calls", PLACE, **bearing(TOKEN))
        assert await stream.content.read() == b""
        assert (await client.ask("GET", "/api/calls", **token))[0] == 401


async def test_a_damaged_list_raises_an_alarm_and_locks_nobody_out(tmp_path):
    path = tmp_path / "tokens.json"
    token = bearing(add_token(path, "Desk", "view"))
    async with served_kit(KIT, tmp_path, TOKEN) as client:
        for content, alarms in [(path.read_text(), []), ("{", ["tokens_unreadable"])] * 2:
            path.write_text(content)
            assert (await client.ask("GET", "/api/status", **token))[1]["alarms"] == alarms
        path.unlink()
        assert (await client.ask("GET", "/api/status", **token))[0] == 401


def test_a_bad_name_changes_nothing(tmp_path):
    path = tmp_path / "tokens.json"
    add_token(path, "Desk", "view")
    for name, cause in [("desk", "already"), ("Admin", "own"), ("a\nb", "plain"), ("", "plain")]:
        with pytest.raises(InputError, match=cause):
            add_token(path, name, "dispatch")
    with pytest.raises(InputError, match="Did you mean 'Desk'"):
        revoke_token(path, "Dsek")
    assert [(token.name, token.role) for token in read_tokens(path)] == [("Desk", "view")]


async def test_only_a_peers_page_may_use_the_api_from_another_origin(tmp_path):
    async def ask(method, origin, token=None):
        headers = {"Origin": origin, "Sec-Fetch-Site": "cross-site"}
        headers |= bearing(token)["headers"] if token else {}
        body = PLACE if method == "POST" else None
        async with client.session.request(method, "/api/calls", json=body, headers=headers) as got:
            return got.status, got.headers.get("Access-Control-Allow-Origin")

    peer_urls = {"broker-2": f"{PEER}:443"}
    async with served_kit(KIT, tmp_path, TOKEN, peer_urls=peer_urls) as client:
        assert await ask("OPTIONS", PEER) == (204, PEER)
        assert await ask("POST", PEER) == (401, PEER)
        assert await ask("POST", PEER, TOKEN) == (201, PEER)
        for stranger in ("http://second.example", f"{PEER}:8443", "null"):
            assert await ask("OPTIONS", stranger) == (401, None)
            assert await ask("POST", stranger, TOKEN) == (403, None)
        async with client.session.get("/") as page:
            assert f"connect-src 'self' {PEER}" in page.headers["Content-Security-Policy"]
