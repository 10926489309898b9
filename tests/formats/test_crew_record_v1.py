"""What a real vehicle keeps for its crew, as the fact `crew` of its unit's record."""

import json
from pathlib import Path

import pytest

from ambuswarm.agents.vehicle.crew import read_crew_record

STORED = json.loads((Path(__file__).parent / "crew-record-v1/crew.json").read_text())


def test_it_opens_with_its_unseen_banner_and_with_the_fix_lost_since_it_was_saved():
    record = read_crew_record(STORED, 100.0)
    assert (record.fix.source, record.fix.lost_s) == ("tracker", 100.0)
    assert [(one.kind, one.call) for one in record.news.changes] == [
        ("dispatcher", "call-0bb15a40")
    ]
    assert record.news.seen["call-0bb15a40"]


@pytest.mark.parametrize("stored", [None, {"news": 7}])
def test_a_unit_starts_without_it(stored):
    record = read_crew_record(stored, 100.0)
    assert (record.fix.source, record.fix.lost_s, record.news.changes) == ("none", None, ())
