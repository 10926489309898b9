"""The receiver checks every signature with the `standardwebhooks` library."""

import asyncio
import signal
import time
from base64 import b64encode
from datetime import datetime

import pytest
from standardwebhooks import Webhook

from ambuswarm.broker import replication
from ambuswarm.console import broker_events, event_stream, outbox, webhooks
from ambuswarm.console.broker_events import MESSAGE_TYPES
from ambuswarm.console.webhooks import read_webhooks
from ambuswarm.core.errors import InputError
from ambuswarm.runtime.addresses import Endpoint
from support.boards import served_kit
from support.live import agent_shell, kit_on, until, vacant_address
from support.processes import Api, running, town_scenario, wait_until
from support.receivers import SECRET, receiving
from support.towns import line

KIT = kit_on(line(10), [0, 9])
CALLS = 'events = ["call"]\n'


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(webhooks, "FIRST_PAUSE_S", 0.005)
    monkeypatch.setattr(webhooks, "_LONGEST_PAUSE_S", 0.05)


def served(state, receiver, more=CALLS, **options):
    state.mkdir(exist_ok=True)
    hooks = read_webhooks(receiver.settings(state, more), MESSAGE_TYPES)
    return served_kit(KIT, state, webhooks=hooks, **options)


def test_a_broker_that_is_killed_sends_all_that_it_acknowledged(tmp_path):
    with receiving(lambda _: receiver.closing.wait() and 500) as receiver:
        arguments = ["broker", town_scenario(tmp_path), "--bind=127.0.0.1:0", "--http=127.0.0.1:0"]
        arguments += ["--webhooks", receiver.settings(tmp_path, CALLS)]
        names = [f"c{number}" for number in range(20)]
        with running(tmp_path / "first.log", *arguments) as broker:
            api = Api(broker.wait_for(r"http://127\.0\.0\.1:\d+")[0])
            api.submit(names[0], 1, 1)
            (unanswered, *_) = wait_until(lambda: receiver.tried)
            for name in names[1:]:  # these are answered while the receiver hangs
                api.submit(name, 1, 1)
            broker.stop(signal.SIGKILL)
        receiver.answer = lambda _: 200
        with running(tmp_path / "second.log", *arguments) as broker:
            wait_until(lambda: receiver.types(names[-1]))
        assert list({one["id"]: one["data"]["id"] for one in receiver.taken}.values()) == names
        assert (receiver.taken[0]["id"], receiver.taken[0]["body"]) == (
            unanswered["id"],
            unanswered["body"],
        )
        assert "Traceback" not in broker.output
        assert broker.process.returncode == 0


@pytest.mark.parametrize("has_details", [False, True])
async def test_no_place_address_or_note_leaves_unless_the_operator_asks(tmp_path, has_details):
    with receiving() as receiver:
        more = "patient_details = true" * has_details
        async with (
            served(tmp_path, receiver, more, speed=1000) as client,
            agent_shell(KIT.region, KIT.units[0], client.shell.address, tmp_path / "unit"),
        ):
            call = (await client.submit("c", address="Elm 12", notes="Asthma", handover_s=20))[1]
            await until(lambda: "call.cleared" in receiver.types("c"))
    steps = ["call.waiting", "call.assigned", "call.reached", "call.cleared"]
    types = receiver.types("c")  # reports that come together make one step
    assert (types[0], types) == (steps[0], sorted(types, key=steps.index))
    assert receiver.types("U00")
    sent = b"".join(message["body"] for message in receiver.taken)
    for private in (b"Elm 12", b"Asthma", b'"lat"', b"hospital 0"):
        assert (private in sent) == has_details
    times = [one["timestamp"] for one in receiver.taken if one["type"].startswith("call")]
    assert times == sorted(times)
    assert datetime.fromisoformat(times[0]).timestamp() >= call["received_s"] - 1e-3


async def test_a_change_back_is_a_new_message_and_a_repeated_request_is_none(tmp_path):
    with receiving() as receiver:
        async with served(tmp_path, receiver) as client:
            await client.submit("c")
            await client.submit("c")
            for priority in (2, 1):
                await client.ask("PATCH", "/api/calls/c", {"priority": priority})
            await client.submit("last")
            await until(lambda: receiver.types("last"))
    assert [message["data"]["priority"] for message in receiver.taken[:-1]] == [1, 2, 1]
    assert len({message["id"] for message in receiver.taken}) == 4


async def test_a_busy_receiver_raises_an_alarm_and_then_gets_everything_in_order(tmp_path):
    with receiving(lambda _: 503) as receiver:
        async with served(tmp_path, receiver) as client:
            for name in "abc":
                await client.submit(name)
            await client.until("/api/status", lambda s: s["alarms"] == ["webhook_failing:cad"])
            receiver.answer = lambda _: 200
            await until(lambda: len(receiver.taken) == 3 and not client.shell.counters.alarms)
    assert [message["data"]["id"] for message in receiver.taken] == list("abc")


async def test_a_message_that_is_refused_holds_up_no_other(tmp_path, monkeypatch):
    monkeypatch.setattr(webhooks, "PUT_OFF_S", 0.05)
    with receiving(lambda message: 500 if message["data"]["id"] == "bad" else 200) as receiver:
        async with served(tmp_path, receiver) as client:
            for name in ("bad", "good"):
                await client.submit(name)
            await until(lambda: client.shell.counters.counts["webhooks_sent"])
            assert client.shell.counters.alarms == {"webhook_failing:cad"}
            receiver.answer = lambda _: 200
            await until(lambda: receiver.types("bad") and not client.shell.counters.alarms)


async def test_a_redirect_is_a_failure_and_is_not_followed(tmp_path):
    with receiving() as elsewhere, receiving(lambda _: 307) as receiver:
        receiver.headers["Location"] = elsewhere.url
        async with served(tmp_path, receiver) as client:
            await client.submit("c")
            await until(lambda: elsewhere.tried or client.shell.counters.alarms)
    assert elsewhere.tried == []


async def test_retry_after_is_obeyed_and_gone_ends_all_sending(tmp_path):
    times_s = []

    def answer(_):
        times_s.append(time.monotonic())
        return 429 if len(times_s) == 1 else 410

    with receiving(answer) as receiver:
        receiver.headers["Retry-After"] = "1"
        async with served(tmp_path, receiver) as client:
            await client.submit("a")
            await until(lambda: client.shell.counters.alarms)
            await client.submit("b")
            await asyncio.sleep(0.05)
    assert len(times_s) == 2
    assert times_s[1] - times_s[0] >= 0.99


async def test_a_receiver_that_is_down_is_logged_without_its_path(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(event_stream, "_DELETE_EVERY_S", 0.01)
    with vacant_address() as address, receiving() as receiver:
        receiver.url = f"http://{address}/private-path"
        async with served(tmp_path, receiver) as client:
            await client.submit("a")
            await until(lambda: client.shell.counters.alarms)
            monkeypatch.setattr(outbox, "MAX_EVENTS", 0)
            await until(lambda: client.shell.counters.counts["webhooks_expired"] == 1)
    assert "cannot be reached" in caplog.text
    assert "private-path" not in caplog.text


async def test_two_brokers_give_a_change_one_id_and_a_new_one_tells_no_history(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(broker_events, "_CLOCKS_DIFFER_BY_S", 0)
    with vacant_address() as a, vacant_address() as b, receiving() as one, receiving() as two:
        first = served(tmp_path / "1", one, bind=Endpoint.parse(a), peers={"broker-2": b})
        options = {"name": "broker-2", "bind": Endpoint.parse(b), "peers": {"broker": a}}
        async with first as client:
            await client.submit("old")
            await client.ask("POST", "/api/calls/old/cancel")
            await client.submit("old and open")
            monkeypatch.setattr(replication, "_ENTRIES_PER_PACKET", 1)  # "old" will look open
            async with served(tmp_path / "2", two, **options) as other:
                await other.until("/api/calls", lambda calls: len(calls) == 2)
                monkeypatch.setattr(replication, "_ENTRIES_PER_PACKET", 50)
                await client.submit("c")
                await until(lambda: two.types("c"))
                await other.ask("POST", "/api/calls/c/cancel")
                await until(lambda: len(one.types("c")) == len(two.types("c")) == 2)
    assert [(m["id"], m["body"]) for m in two.taken] == [
        (m["id"], m["body"]) for m in one.taken[3:]
    ]


async def test_both_secrets_sign_while_one_replaces_the_other(tmp_path):
    new = "whsec_" + b64encode(bytes(range(24))).decode()
    with receiving() as receiver:
        path = receiver.settings(tmp_path, 'events = ["call.cancelled"]')
        path.write_text(path.read_text().replace(f'"{SECRET}"', f'["{new}", "{SECRET}"]'), "utf-16")
        async with served_kit(KIT, tmp_path, webhooks=read_webhooks(path, MESSAGE_TYPES)) as client:
            await client.submit("c")
            await client.ask("POST", "/api/calls/c/cancel")
            (message,) = await until(lambda: receiver.taken)
    assert Webhook(new).verify(message["body"], message["headers"])["type"] == "call.cancelled"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("https://", "http://", "allow_http"),
        ("https://", "ftp://", "`url` must be"),
        ("https://", "", "`url` must be"),
        ("cad.example", "", "`url` must be"),
        ("cad.example", "cad.example:port", "`url` must be"),
        ("whsec_", "", "openssl rand"),
        (SECRET, SECRET[:18], "24 to 64"),
        (SECRET, SECRET + "é", "24 to 64"),
        ('"call"', '"call.asigned"', "call.assigned"),
        ('"call"', "", "length >= 1"),
        ("events", "event", "unknown field `event`"),
        ("[webhooks.cad]", "", "[webhooks.NAME]"),
        ("[webhooks.cad]", '[webhooks."a b"]', "plain letters"),
        ("[webhooks.cad]", "version = 2\n[webhooks.cad]", "version"),
        ('secret = "', "secret = ", "line 3"),
    ],
)
def test_a_mistake_in_the_file_is_named_and_no_secret_is_quoted(tmp_path, old, new, cause):
    text = f'[webhooks.cad]\nurl = "https://cad.example/x"\nsecret = "{SECRET}"\n{CALLS}'
    (path := tmp_path / "webhooks.toml").write_text(text.replace(old, new))
    with pytest.raises(InputError) as refusal:
        read_webhooks(path, MESSAGE_TYPES)
    assert cause in str(refusal.value)
    assert SECRET[6:16] not in str(refusal.value)
