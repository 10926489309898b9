import json
import logging

import pytest

from ambuswarm.runtime.logs import Counters, log, start_logging


@pytest.fixture(autouse=True)
def _own_handlers(monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    yield
    log.setLevel(logging.NOTSET)


def test_a_name_cannot_forge_a_line_or_steer_the_terminal(capsys):
    start_logging("A1", as_json=False, level="info")
    log.info("Call 100%s\n\x1b[2J é")
    assert capsys.readouterr().err.endswith(" info A1: Call 100%s\\n\\x1b[2J é\n")


def test_a_flood_is_counted_in_full_and_logged_once(capsys):
    start_logging("A1", as_json=True, level="info")
    counters = Counters()
    for _ in range(500):
        counters.dropped("malformed", "it is noise.")
    (line,) = map(json.loads, capsys.readouterr().err.splitlines())
    assert (line["process"], line["level"], line["event"]) == ("A1", "warning", "dropped_malformed")
    assert counters.counts == {"dropped_malformed": 500}
