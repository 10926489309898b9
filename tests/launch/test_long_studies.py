"""Studies as planners run them: interrupted, from a bare script, and with no POSIX."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest

from ambuswarm.study.pool.finished import FILE_NAME
from support.policies import write_scenario

COMMAND = [sys.executable, "-m", "ambuswarm"]
WHAT_IF = ["compare", "scenario.toml", "--close-station", "SW", "--calls=150", "--replications=6"]

# It has no `if __name__ == "__main__"`, as a notebook has none.
SCRIPT = """
import os
import ambuswarm
from ambuswarm.launch.cli import main
from ambuswarm.study.policies import Policy, nearest_idle

assert not hasattr(os, "fork")
print("started")
city, stay = ambuswarm.load_scenario("scenario.toml"), Policy("stay", nearest_idle, lambda _: {})
ambuswarm.compare(city, policies=[stay], replications=2, calls=5, warm_up_calls=0, workers=2)
for command in [
    "simulate --calls 5",
    "compare --scale-demand 1.1 --calls 20 --replications 2 --workers 2 --districts wards.json",
    "plan stations --no-curves --new-sites 5",
    "plan fleet --policy nearest --workers 1",
    "plan roster --policy current --weeks 1 --part-hours 24 --start-hours 0,12 --workers 1",
    "plan bound",
]:
    try:
        main([*command.split(), "scenario.toml", "--out", command.replace(" ", "")[:9]])
    except SystemExit as exit_:
        assert not exit_.code, command
"""
WARDS = """{"type": "FeatureCollection", "features": [{"type": "Feature", "properties": {},
"geometry": {"type": "Polygon", "coordinates": [[[9, -1], [11, -1], [11, 1], [9, 1], [9, -1]]]}}]}
"""


def interrupted(folder, arguments, is_time):
    """As a terminal does it: the whole process group gets the signal."""
    process = subprocess.Popen(
        [*COMMAND, *arguments],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    with process:
        while not is_time(process) and process.poll() is None:
            time.sleep(0.005)
        children = psutil.Process(process.pid).children()
        os.killpg(process.pid, signal.SIGINT)
        errors = process.communicate()[1]
    assert process.returncode == 130
    assert not [child for child in children if child.is_running()]
    return errors


def test_an_interrupted_and_resumed_comparison_equals_an_uninterrupted_one(tmp_path):
    write_scenario(tmp_path)
    kept = tmp_path / "resumed" / FILE_NAME
    errors = interrupted(
        tmp_path,
        [*WHAT_IF, "--out=resumed", "--workers=2"],
        lambda _: kept.exists() and kept.read_bytes().count(b"\n") > 2,
    )
    assert [line[:8] for line in errors.splitlines()] == ["Closed '", "Stopped."]

    def files(out):
        arguments = [*COMMAND, *WHAT_IF, f"--out={out}", "--workers=1"]
        notes = subprocess.run(arguments, cwd=tmp_path, capture_output=True, check=True).stderr
        assert (b"already finished" in notes) == (out == "resumed")
        return {path.name: path.read_bytes() for path in (tmp_path / out).iterdir()}

    assert files("resumed") == files("whole")


@pytest.mark.parametrize("library", ["numpy", "msgspec", "pydantic_core", "scipy"])
def test_simulate_stops_silently_while_a_library_loads(tmp_path, library):
    write_scenario(tmp_path)
    arguments = ["simulate", "scenario.toml", "--out=run", "--calls=5000"]

    def is_loading(process):
        return f"/{library}/" in Path(f"/proc/{process.pid}/maps").read_text()

    assert interrupted(tmp_path, arguments, is_loading) == ""


def test_the_studies_need_no_posix_and_no_guard_in_a_script(tmp_path):
    write_scenario(tmp_path)
    (tmp_path / "study.py").write_text(SCRIPT)
    (tmp_path / "wards.json").write_text(WARDS)
    shutil.copy(Path(__file__).parents[1] / "support/no_posix.py", tmp_path / "sitecustomize.py")
    path = os.pathsep.join(filter(None, [str(tmp_path), os.environ.get("PYTHONPATH")]))
    done = subprocess.run(
        [sys.executable, "study.py"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stdout.count("started")) == (0, 1), done.stderr
    assert "sitecustomize" not in done.stderr
    assert len(list(tmp_path.glob("*/report.html"))) == 5
