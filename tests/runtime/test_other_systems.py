"""What macOS and Windows refuse, imitated on Linux. No error of a system is a damaged file."""

import asyncio
import errno
import fcntl
import gzip
import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import unicodedata
import urllib.request
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import geopandas
import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.launch.local import fork_server
from ambuswarm.maps.layers import layer_files, open_layer
from ambuswarm.maps.load import load_map
from ambuswarm.runtime import database, files
from ambuswarm.runtime.confined import read_confined
from ambuswarm.runtime.supervision import Ended, SupervisorPipe
from ambuswarm.scenario.tables.table import TableOptions, open_table
from support.osm import block
from support.tables import command, log_text, write

TESTS = Path(__file__).parents[1]
CASES = TESTS / "cases"
FORMAT = database.Format("journal", b"test", 1)
MACOS = """
import resource
def refuse(kind, limits, set_limit=resource.setrlimit):
    if kind == resource.RLIMIT_DATA:
        raise ValueError("current limit exceeds maximum limit")
    set_limit(kind, limits)
resource.setrlimit = refuse
"""
# Windows writes text in a code page unless it is told otherwise, so each omission is an error.
ON_WINDOWS = """
import json, sys, warnings
import ambuswarm.console.access, ambuswarm.console.inquiry
from types import SimpleNamespace
from ambuswarm.launch.cli import main
from ambuswarm.runtime import database
database.sys = SimpleNamespace(platform="win32")
sys.modules["msvcrt"] = SimpleNamespace(LK_NBLCK=2, locking=lambda *_: None)
warnings.filterwarnings("error", category=EncodingWarning, module="ambuswarm")
for status, command in json.loads(sys.argv[1]):
    try:
        main(command.split())
    except SystemExit as stop:
        assert (stop.code or 0) == status, command
"""


def pretend(monkeypatch, module, platform):
    """For that module alone, since libraries would look for the system's own parts."""
    monkeypatch.setattr(module, "sys", SimpleNamespace(**vars(sys) | {"platform": platform}))


def confined(monkeypatch, folder, source):
    write(folder / "reader.py", source)
    monkeypatch.syspath_prepend(folder)
    return list(read_confined("reader", CASES / "grid.osm", {}))


def test_macos_refuses_the_limit_on_memory_and_files_are_read_all_the_same(tmp_path, monkeypatch):
    write(tmp_path / "sitecustomize.py", MACOS)
    monkeypatch.syspath_prepend(tmp_path)
    with open_layer(CASES / "roads-shapefile.zip", shapes="lines") as layer:
        assert "FULLNAME" in layer.columns
    monkeypatch.setattr("ambuswarm.runtime.confined.MEMORY_BYTES", 100 * 2**20)
    greedy = "import time\ndef read(*_):\n    data = b'x' * 2**27\n    time.sleep(600)"
    with pytest.raises(InputError, match=r"more than the 10. MiB allowed"):
        confined(monkeypatch, tmp_path, greedy)


def test_macos_is_asked_to_empty_the_drives_cache(tmp_path, monkeypatch):
    with (
        closing(database.Database(tmp_path / "a.sqlite", FORMAT)) as store,
        closing(sqlite3.connect(":memory:")) as plain,
    ):
        assert list(store.rows("PRAGMA fullfsync")) == [(1,)]
        assert plain.execute("PRAGMA fullfsync").fetchall() == [(0,)]
    asked = []
    pretend(monkeypatch, files, "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda _, request: asked.append(request))
    with files.replacing(tmp_path / "key", durable=True):
        pass
    assert asked == [51, 51]  # the file and its folder


async def test_on_macos_a_swarms_processes_do_not_run_in_a_fork(tmp_path, monkeypatch):
    pretend(monkeypatch, fork_server, "darwin")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    write(tmp_path / "sitecustomize.py", "print('a new interpreter', flush=True)")
    with closing(fork_server.ForkServer(cold=False)) as server:
        end = await asyncio.to_thread(server.start, "a", ["--version"], tmp_path / "log")
        with closing(await SupervisorPipe.over(end)) as pipe:
            assert [word async for word in pipe.messages()][-1] == Ended(0)
    assert "a new interpreter" in (tmp_path / "log").read_text()


def test_a_shapefiles_parts_are_found_however_their_accents_are_stored(tmp_path):
    write(tmp_path / unicodedata.normalize("NFD", "Zürich.DBF"), b"")
    assert len(layer_files(write(tmp_path / "Zürich.shp", b"\0\0\x27\x0a"))) == 2


@pytest.mark.parametrize("name", ["Jyväskylä", os.fsdecode(b"Jyv\xe4skyl\xe4")], ids=ascii)
def test_a_map_may_have_any_name(tmp_path, name):
    path = write(tmp_path / f"{name}.osm.gz", gzip.compress(block().xml().encode()))
    assert load_map(path, refresh=True).report.ways == 1


def test_the_commands_for_windows_run_and_the_others_say_what_they_need(tmp_path):
    shutil.copy(TESTS / "support/no_posix.py", tmp_path / "sitecustomize.py")
    roads = geopandas.read_file(CASES / "roads-shapefile.zip")
    roads.to_file(tmp_path / "roads.shp"), roads.to_file(tmp_path / "roads.gpkg")
    write(tmp_path / "log.csv", log_text(5))
    commands = [
        (0, "map export roads.gpkg --out roads.graphml"),
        (0, "calls import log.csv --out calls.csv"),
        (0, "init roads.shp --units 1 --timezone UTC --name Łódź --out city"),
        (0, "simulate city/scenario.toml --policy nearest --calls 3 --out run --write-feed f"),
        (0, "shadow city/scenario.toml --feed f --out advice"),
        (0, "explain run c1"),
        (0, "--help"),
        (2, "swarm"),
        (2, "keys list"),
        (0, "replay run --http-port 0"),
    ]
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    with subprocess.Popen(
        [sys.executable, "-uX", "warn_default_encoding", "-c", ON_WINDOWS, json.dumps(commands)],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path, "PYTHONIOENCODING": "cp1252"},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="cp1252",
    ) as process:
        said = ""
        try:
            while "The replay is at" not in said and (line := process.stdout.readline()):
                said += line
            assert said.count("needs Linux or macOS") == 2, said
            assert "The replay is at" in said, said
            with urllib.request.urlopen(said.split("The replay is at ")[1].split()[0]) as page:
                assert page.status == 200
        finally:
            process.send_signal(signal.SIGINT)
        assert process.wait() == 0


def test_windows_flushes_no_folder_and_replaces_no_open_file(tmp_path, monkeypatch):
    def flush(descriptor):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, "Bad file descriptor")

    pretend(monkeypatch, files, "win32")
    monkeypatch.setattr(os, "fsync", flush)
    with files.replacing(path := tmp_path / "calls.csv", durable=True) as draft:
        draft.write_bytes(b"old")
    monkeypatch.setattr(Path, "replace", failing(errno.EACCES))
    with pytest.raises(InputError, match="open in another program"), files.replacing(path):
        pass
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [(path.name, b"old")]


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


def test_a_lock_that_is_taken_is_told_from_a_disk_that_has_none(tmp_path, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing(errno.ENOLCK))
    with pytest.raises(InputError, match=r"Cannot lock .*Use a local disk"):
        database.Database(tmp_path / "a.sqlite", FORMAT)
    pretend(monkeypatch, database, "win32")
    msvcrt = SimpleNamespace(LK_NBLCK=2, locking=failing(errno.EACCES))
    monkeypatch.setitem(sys.modules, "msvcrt", msvcrt)
    with pytest.raises(InputError, match="Another process is using"):
        database.Database(tmp_path / "a.sqlite", FORMAT)


def read_table(path):
    with open_table(path, {"name": ["name"]}, TableOptions()) as table:
        list(table.rows())


@pytest.mark.parametrize("number", [errno.EIO, errno.EACCES, errno.EMFILE, errno.EINVAL])
@pytest.mark.parametrize(
    ("read", "name"), [(load_map, "grid.osm"), (read_table, "stations-cp1251.csv")]
)
def test_a_failure_at_any_opening_of_a_file_is_the_systems(monkeypatch, read, name, number):
    """EINVAL is how Windows fails to fetch a file that is kept in a cloud."""
    real_open, outcomes = Path.open, set()
    for turn in range(20):
        turns = iter(range(1000))

        def open_file(path, *arguments, turn=turn, turns=turns, **keys):
            is_due = path.name == name and next(turns) == turn
            return (failing(number) if is_due else real_open)(path, *arguments, **keys)

        monkeypatch.setattr(Path, "open", open_file)
        try:
            read(CASES / name, **({"refresh": True} if read is load_map else {}))
            break
        except (InputError, OSError) as error:
            outcomes.add(os.strerror(number) in str(error) and "damaged" not in str(error))
    assert outcomes == {True}


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def read(*_): open('/dev/full', 'wb', 0).write(b'x')", "system could not.*No space"),
        ("def read(*_): raise RuntimeError('a.shp: Too many open files')", "system could not"),
        ("import os\ndef read(*_): os.kill(os.getpid(), 9)", "system ended the reading"),
        ("raise OSError('a DLL is blocked')", "ended as it started"),
    ],
)
def test_a_confined_reader_does_not_blame_the_file(tmp_path, monkeypatch, source, message):
    with pytest.raises(InputError, match=message):
        confined(monkeypatch, tmp_path, source)


def test_a_run_that_may_not_be_read_is_not_called_damaged(capsys, monkeypatch, tmp_path):
    monkeypatch.setattr(Path, "read_bytes", failing(errno.EACCES))
    status, _, said = command(capsys, "replay", tmp_path)
    assert (status, "Permission denied" in said) == (2, True)
