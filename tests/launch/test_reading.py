"""The reading that a command shows and saves, and that the next one takes."""

import shlex
import shutil
from pathlib import Path

import pytest

from support.tables import command, write

CASES = Path(__file__).parents[1] / "cases"
EXAMPLE = Path(__file__).parents[1] / "formats/reading-v1"
LOG = """No,Rang,Typed,Code,lat,lon
1,13/03/2024 23:50,13/03/2024 23:52,A1,50.011,8.012
2,14/03/2024 23:59,15/03/2024 00:01,B,50.021,8.003
3,15/03/2024 08:00,15/03/2024 08:03,A2,50.005,8.027
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "log.csv", LOG)

    def run(*flags, log="log.csv", status=0):
        found, _, said = command(capsys, "calls", "import", log, *flags, "--out", "calls.csv")
        assert found == status, said
        rows = [] if status else Path("calls.csv").read_text().splitlines()[1:]
        return [(row.split(",")[1][:16], row.split(",")[4]) for row in rows], said

    return run


def test_a_reading_is_shown_corrected_and_never_lost(run):
    _, said = run("--column", "priority=Code", "--priority", "A*=1,*=3")
    assert "time from 'Rang'      2024-03-13 23:50:00, 2024-03-14 23:59:00" in said
    assert "priority from 'Code'  'A1' as 1, 'B' as 3, 'A2' as 1" in said
    assert "look like times, and were not used: 'Typed'" in said
    saved = Path("calls.reading.toml")
    edited = write(saved, saved.read_text().replace('"Rang"', '"Typed"')).read_text()
    calls, _ = run("--reading", saved)
    assert calls[:2] == [("2024-03-13T23:52", "1"), ("2024-03-15T00:01", "3")]
    assert "calls.reading.toml was edited, so it is left as it is" in run()[1]
    assert saved.read_text() == edited


def test_a_reading_settles_the_next_export_and_flags_overrule_it(run):
    run("--where", "Code=A*", "--where", "No!=3")
    write(
        Path("april.csv"),
        LOG.replace("13/03", "01/04").replace("15/03", "02/04").replace("14/03", "01/04"),
    )
    assert "--day-first" in run(log="april.csv", status=2)[1]
    reading = "--reading", "calls.reading.toml"
    assert run(*reading, log="april.csv")[0] == [("2024-04-01T23:50", "1")]
    calls, _ = run(*reading, "--where", "code=B", "--column", "time=Typed")
    assert calls == [("2024-03-15T00:01", "1")]


def test_a_range_of_dates_holds_both_its_local_days(run):
    zone = "--timezone", "Asia/Tokyo"
    assert run("--from", "2024-03-14", "--to", "2024-03-14", *zone)[0] == [
        ("2024-03-14T23:59", "1")
    ]
    assert len(run("--reading", "calls.reading.toml", "--to", "2024-03-15")[0]) == 2
    assert "runs from 2024-03-13 to 2024-03-15" in run("--from", "2024-04-01", status=2)[1]
    assert "such as 2024-03-01" in run("--to", "14/03/2024", status=2)[1]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("version = 2", "reads version 1"),
        ("[log.columns]\ntime = Rang", "not valid TOML"),
        ("[log]\nwehre = []", "Did you mean 'where'"),
        ("[lgo]", "Did you mean 'log'"),
        ("[log]\nday_first = 'yes'", "`log.day_first`"),
        ("[log.priorities]\nA = 7\n[log.columns]\npriority = 4", "1 (the most urgent), 2 or 3"),
        ("[log.columns]\ntiem = 'Rang'", "Did you mean 'time'"),
        ("[log.columns]\ntime = 'Rung'", "Did you mean 'Rang'"),
        ("[fleet]", "has no [log]"),
    ],
)
def test_a_faulty_reading_is_refused_by_name(run, text, cause):
    assert cause in run("--reading", write(Path("r.toml"), text), status=2)[1]


def test_a_reading_of_version_1_still_opens(run):
    calls, _ = run("--reading", EXAMPLE / "reading.toml", log=EXAMPLE / "log.csv")
    assert calls == [("2024-03-15T00:01", "3"), ("2024-03-15T08:03", "1")]


def test_init_saves_a_reading_of_every_table_and_takes_it_back(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(CASES / "first-unit-arrived.csv", "log.csv")
    tables = (
        CASES / "grid.osm",
        "--log",
        "log.csv",
        "--stations",
        CASES / "stations-street-name.csv",
    )
    flags = "--where", "Unit=M11", "--column", "stations:name=STR_NAME"
    _, said, _ = command(capsys, "init", *tables, *flags, "--out", "a")
    assert shlex.split(said.splitlines()[-1])[3:7] == [
        "--log",
        "log.csv",
        "--reading",
        "a/reading.toml",
    ]
    assert command(capsys, "init", *tables, "--reading", "a/reading.toml", "--out", "b")[0] == 0
    for name in ("calls.csv", "stations.csv", "reading.toml"):
        assert Path("a", name).read_text() == Path("b", name).read_text()
    assert "12 ELM ST" in Path("b/stations.csv").read_text()
    write(Path("b/reading.toml"), "# mine")
    assert command(capsys, "init", *tables, "--force", "--out", "b")[0] == 0
    assert Path("b/reading.toml").read_text() == "# mine"
