"""Those who take events: a webhook's receiver on loopback, and a reader of the stream."""

import json
import threading
from base64 import b64encode
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from standardwebhooks import Webhook

SECRET = "whsec_" + b64encode(b"an example, and no secret at all").decode()


class Receiver(ThreadingHTTPServer):
    """`answer` gives the status for a message. One with a bad signature is never noted."""

    def __init__(self, answer):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/hook"
        self.answer, self.headers = answer, {}
        self.tried, self.taken = [], []
        self.closing = threading.Event()

    def types(self, call):
        return [one["type"] for one in self.taken if one["data"].get("id") == call]

    def settings(self, folder, more="", name="cad"):
        path = folder / "webhooks.toml"
        path.write_text(f'[webhooks.{name}]\nurl = "{self.url}"\nsecret = "{SECRET}"\n{more}')
        path.chmod(0o600)
        return path

    def handle_error(self, *_):
        """The sender may have been killed."""


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        message = Webhook(SECRET).verify(body, dict(self.headers))
        message |= {"id": self.headers["webhook-id"], "body": body, "headers": dict(self.headers)}
        self.server.tried.append(message)
        if (status := self.server.answer(message)) < 300:
            self.server.taken.append(message)
        self.send_response(status)
        for name, value in self.server.headers.items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, *_):
        pass


@contextmanager
def receiving(answer=lambda _: 204):
    with Receiver(answer) as receiver:
        threading.Thread(target=receiver.serve_forever, args=[0.01]).start()
        try:
            yield receiver
        finally:
            receiver.closing.set()
            receiver.shutdown()


async def next_event(response):
    """Its id, its name and its data."""
    while (block := (await response.content.readuntil(b"\n\n")).decode()).startswith(":"):
        pass
    fields = dict(line.split(": ", 1) for line in block.strip().split("\n"))
    return fields.get("id"), fields["event"], json.loads(fields["data"])


async def events_until(response, condition):
    events = [await next_event(response)]
    while not condition(*events[-1][1:]):
        events.append(await next_event(response))
    return events
