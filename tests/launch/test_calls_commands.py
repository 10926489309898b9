import os
import pty
import subprocess
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest

from support.tables import command, log_text, town_city, write

LOG = """Call No;Kind;Priority;Received;Lat;Lon
=1+1;EMS: fall;3;13.03.2024 08:15;47,105;9,51
=1+1;EMS: fall;3;13.03.2024 08:15;47,105;9,51
2;Fire;2;13.03.2024 09:00;47,105;9,51
3;EMS: pain;2;13.03.2024 07:00;47,11;9,502
4;EMS: pain;2;@SUM(A1);47,11;9,502
5;EMS: pain;2;13.03.2024 10:00;48;9
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return partial(command, capsys, "calls")


def test_import_writes_the_calls_and_the_skipped_rows(run, tmp_path):
    town_city(tmp_path, "timezone = 'Europe/Vaduz'", log=LOG)
    flags = ["--where", "Kind=EMS*", "--priority", "3=1,2=3", "--scenario", "scenario.toml"]
    code, said, notes = run("import", "log.csv", "--out", "calls.csv", *flags)
    assert code == 0
    assert Path("calls.csv").read_text() == (
        "id,time,lat,lon,priority\n"
        "3,2024-03-13T07:00:00+01:00,47.1100000,9.5020000,3\n"
        "'=1+1,2024-03-13T08:15:00+01:00,47.1050000,9.5100000,1\n"
    )
    _, unreadable, far = Path("calls.skipped.csv").read_text().splitlines()
    assert unreadable == "6,unreadable time,'@SUM(A1)"
    assert far.startswith('7,"farther from')
    assert "2 calls" in said
    assert "id from 'Call No'" in notes
    assert [call.id for call in town_city(tmp_path, "calls.file = 'calls.csv'").calls] == [
        "3",
        "=1+1",
    ]

    assert run("import", "log.csv", "--out", "calls.csv", "--where", "Kind=Fire")[0] == 0
    assert not Path("calls.skipped.csv").exists()


@pytest.mark.parametrize(
    ("content", "flags", "cause"),
    [
        ("", [], "is empty"),
        (LOG[:-9], [], "truncated"),
        (b"\x89PNG\r\n", [], "an image"),
        (LOG, ["--timezone", "Mars"], "not a time zone"),
        (LOG, ["--column", "time"], "ROLE=COLUMN"),
        (LOG, ["--column", "tme=Received"], "Did you mean 'time'"),
        (LOG, ["--where", "Kind"], "COLUMN=VALUE"),
        (LOG, ["--encoding", "klingon"], "not an encoding"),
        (LOG, ["--crs", "flat"], "not a coordinate system"),
        (LOG, ["--out", "log.csv"], "would be lost"),
        (LOG, ["--out", "calls.xlsx"], "is CSV"),
        (LOG, ["--out", "."], "is a folder"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_failed_import_says_why_and_changes_nothing(run, tmp_path, content, flags, cause):
    write(tmp_path / "log.csv", content)
    write(tmp_path / "calls.csv", "earlier")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    code, said, message = run("import", "log.csv", "--out", "calls.csv", *flags)
    assert (code, said, message.count("\n")) == (2, "", 1)
    assert cause in message
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_import_shows_progress_on_a_terminal(tmp_path):
    log = write(tmp_path / "log.csv", log_text(100))
    ours, theirs = pty.openpty()
    program = [sys.executable, "-c", "from ambuswarm.launch.cli import main; main()"]
    arguments = ["calls", "import", log, "--out", tmp_path / "calls.csv"]
    shown = b""
    with subprocess.Popen(
        [*program, *arguments], stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ):
        os.close(theirs)
        with suppress(OSError), open(ours, "rb", buffering=0) as screen:  # noqa: PTH123
            while block := screen.read(4096):
                shown += block
    assert b"Importing log.csv" in shown
    assert b"100%" in shown


def test_generated_calls_are_those_that_the_scenario_would_run(run, tmp_path):
    keys = "timezone = 'Asia/Kolkata'\ncalls = {count = 40, seed = 5}"
    drawn = town_city(tmp_path, keys).calls
    assert run("generate", "scenario.toml", "--out", "drawn.csv")[0] == 0
    assert Path("drawn.csv").read_text().splitlines()[1].startswith("c1,2024-01-01T08:00:00+05:30")
    replayed = town_city(tmp_path, "calls.file = 'drawn.csv'").calls
    for one, other in zip(drawn, replayed, strict=True):
        assert (one.vertex, one.priority, one.care) == (other.vertex, other.priority, other.care)
        assert one.received_s == pytest.approx(other.received_s, abs=0.002)


def test_generate_by_days_and_rate(run, tmp_path):
    town_city(tmp_path)
    assert run("generate", ".", "--out", "c.csv", "--days", 10, "--per-day", 200)[0] == 0
    assert len(Path("c.csv").read_text().splitlines()) == pytest.approx(2000, rel=0.08)
    assert run("generate", ".", "--out", "c.csv", "--days", "nan")[0] == 2
