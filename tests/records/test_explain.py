"""How a call's story reads where the words could mislead."""

import pytest

from ambuswarm.core.notices import Notice
from ambuswarm.core.rules import Positioning, Rules, UnitType
from ambuswarm.records.explain import explain_call, tell
from ambuswarm.records.run import CallRecord, OverrideRecord, RequestRecord
from ambuswarm.wire.messages import Assignment, AuctionReport
from support.swarms import swarm_on
from support.towns import call_at, line

ROAD = line(21)


def auction(call, time_s, weight, *moves):
    chain = tuple(Assignment(name, unit, 1000 * travel_s) for name, unit, travel_s in moves)
    return AuctionReport(call, "host", time_s, weight, None, (), chain, "assigned")


@pytest.mark.parametrize(
    ("rival_weight", "new_s", "words"),
    [
        (1, 100, "it changed to B, 1:40 away and due no later. That freed A for call rival."),
        (64, 100, "it changed to B, 1:40 away and due no later. That freed A for call rival."),
        (1, 245, "it changed to B, 4:05 away. That freed A for call rival."),
        (64, 245, "call rival outbid it for A. It won B, 4:05 away."),
    ],
)
def test_a_call_is_outbid_only_if_it_lost_time_to_one_as_urgent(rival_weight, new_s, words):
    stories = [
        auction("urgent", 0, 64, ("urgent", "A", 300)),
        auction("rival", 60, rival_weight, ("rival", "A", 30), ("urgent", "B", new_s)),
    ]
    assert f"After 1:00, {words}" in tell(stories, CallRecord(call_at(ROAD, "urgent", 0)))


@pytest.mark.parametrize(
    ("chosen_s", "words"),
    [
        (59, "the dispatcher's choice of B freed A for call rival."),
        (90, "call rival outbid it for A. It won B, 4:05 away."),
    ],
)
def test_a_unit_that_a_dispatcher_chose_was_not_won(chosen_s, words):
    stories = [
        auction("urgent", 0, 64, ("urgent", "A", 300)),
        auction("rival", 60, 64, ("rival", "A", 30), ("urgent", "B", 245)),
    ]
    choice = OverrideRecord("assign", "B", (1, "broker"), chosen_s, "held")
    request = RequestRecord("urgent", "ambulance", 0, override=choice)
    record = CallRecord(call_at(ROAD, "urgent", 0), requests=[request])
    assert f"After 1:00, {words}" in tell(stories, record)


def test_needs_stand_ins_closures_and_diversions_are_told():
    types = UnitType("ALS"), UnitType("BLS", stands_in_for=("ALS",))
    rules = Rules(unit_types=types, positioning=Positioning(enabled=False))
    planned = (
        Notice("works", box=(0.039, -1, 1, 1)),
        Notice("lifted", hospital="hospital 20"),
        Notice("later", 9000, 9999, box=(0.039, -1, 1, 1)),
    )
    options = {"rules": rules, "hospitals": (9, 14, 20), "notices": planned}
    swarm = swarm_on(ROAD, [0, 11], types=["ALS", "BLS"], **options)
    swarm.intake.lift("lifted", swarm.network.now_s)
    swarm.intake.issue(Notice("full", hospital="hospital 9"))
    now_s = swarm.network.now_s
    swarm.submit(call_at(ROAD, "c", 10, now_s, needs=["ALS"], handover_s=10, backup="BLS"))
    swarm.run_for(3000)
    story = explain_call(swarm.record(), "c", planned)
    assert story[1] == "It needed ALS."
    assert "U01, going first in place of ALS, reached the patient after 1:00." in story
    assert "U00, as its ALS, reached the patient after 10:00." in story
    assert "After 10:00, the crew of U00 asked for BLS." in story
    assert any(text.startswith("The patient was at hospital 14") for text in story)
    assert story[-2:] == [
        "Closed meanwhile: the area works.",
        "On diversion meanwhile: hospital 9.",
    ]
    assert "\x1f" not in "".join(story)
