"""Spin checks the model of recovery, and must find the flaw in each broken form of the rule.

With AMBUSWARM_EXPLORE_DEEP=1 it also checks three units with two brokers.
"""

import os
import re
import subprocess
from pathlib import Path

import pytest

from support.fleets import missing

MODEL = Path(__file__).parents[2] / "docs" / "internals" / "recovery.pml"
SIZES = [(2, 2), (3, 1), *[(3, 2)] * bool(os.environ.get("AMBUSWARM_EXPLORE_DEEP"))]

pytestmark = pytest.mark.skipif(bool(missing("spin", "gcc")), reason=missing("spin", "gcc"))


def errors(folder, properties, *definitions):
    def output(*command):
        return subprocess.run(
            command, cwd=folder, capture_output=True, text=True, check=True
        ).stdout

    output("spin", *(f"-D{word}" for word in definitions), "-a", MODEL)
    output("gcc", "-O1", "-w", "-DNOREDUCE", "-o", "pan", "pan.c")
    found = []
    for name in properties:
        report = output("./pan", "-a", "-m2000000", "-N", name)
        found.append(int(re.search(r"errors: (\d+)", report)[1]))
        assert found[-1] or not re.search("too small|not completed", report), report
        print(name, re.search(r"\S+ states, stored", report)[0])
    return found


@pytest.mark.parametrize(("units", "brokers"), SIZES)
def test_the_rule_sends_one_unit(tmp_path, units, brokers):
    sizes = f"UNITS={units}", f"BROKERS={brokers}"
    assert errors(tmp_path, ["served", "single"], *sizes) == [0, 0]


@pytest.mark.parametrize(
    ("part", "failing"),
    [
        ("EXPIRY", "served"),
        ("RETRY", "served"),
        ("STANDING_DOWN", "single"),
        ("PASSED_ON", "single"),
    ],
)
def test_a_broken_rule_is_caught(tmp_path, part, failing):
    assert errors(tmp_path, [failing], "UNITS=2", f"BROKEN_{part}") == [1]
