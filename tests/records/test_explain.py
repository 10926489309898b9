"""How a call's story reads where the words could mislead."""

import re
from dataclasses import replace

import pytest
from msgspec import structs

import ambuswarm
from ambuswarm.core.notices import Notice
from ambuswarm.core.rules import Crews, Driving, Positioning, Rules, Service, Stage, UnitType
from ambuswarm.core.vehicle import luck
from ambuswarm.records.explain import RunStories, tell
from ambuswarm.records.run import CallRecord, OverrideRecord, RequestRecord
from ambuswarm.wire.messages import Assignment, AuctionReport
from support.policies import city_of
from support.swarms import swarm_on
from support.towns import call_at, fleet_at, line, region_of

ROAD = line(21)


def auction(call, time_s, weight, *moves):
    chain = tuple(Assignment(name, unit, 1000 * travel_s) for name, unit, travel_s in moves)
    return AuctionReport(call, "host", time_s, weight, None, (), chain, "assigned")


@pytest.mark.parametrize(
    ("rival_weight", "new_s", "words"),
    [
        (1, 100, "it changed to B, 1 min 40 s away and due no later. That freed A for call rival."),
        (
            64,
            100,
            "it changed to B, 1 min 40 s away and due no later. That freed A for call rival.",
        ),
        (1, 245, "it changed to B, 4 min 5 s away. That freed A for call rival."),
        (64, 245, "call rival outbid it for A. It won B, 4 min 5 s away."),
    ],
)
def test_a_call_is_outbid_only_if_it_lost_time_to_one_as_urgent(rival_weight, new_s, words):
    stories = [
        auction("urgent", 0, 64, ("urgent", "A", 300)),
        auction("rival", 60, rival_weight, ("rival", "A", 30), ("urgent", "B", new_s)),
    ]
    assert f"At 00:01:00, {words}" in tell(stories, CallRecord(call_at(ROAD, "urgent", 0)))


@pytest.mark.parametrize(
    ("chosen_s", "words"),
    [
        (59, "the dispatcher's choice of B freed A for call rival."),
        (90, "call rival outbid it for A. It won B, 4 min 5 s away."),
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
    assert f"At 00:01:00, {words}" in tell(stories, record)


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
    story = RunStories(
        swarm.record(), region_of(ROAD, **options), fleet_at(ROAD, [0, 11], ["ALS", "BLS"])
    ).explain("c")
    text = "\n".join(story)
    assert story[1] == "It needed ALS."
    assert story[2].startswith("U01, going first in place of ALS, took 1 min,")
    assert "U00, as its ALS, took 10 min, which is 2 min over the target of 8 min:" in story
    assert "U01 (BLS), 1 min away, was free, but cannot serve as ALS." in text
    assert "U00, as its ALS, reached the patient after 10 min." in text
    assert "the crew of U00 asked for BLS." in text
    assert "brought the patient to hospital 14" in text
    assert "weight" not in text
    assert story[-2:] == [
        "Closed meanwhile: the area works.",
        "On diversion meanwhile: hospital 9.",
    ]
    assert "\x1f" not in "".join(story)


def stages_of(story):
    """By name, the actual and the expected seconds."""
    time = r"(?:(\d+) min ?)?(?:(\d+) s)?"
    found = re.findall(rf"^  ([A-Za-z ]+): {time}(?:, against {time} expected)?\.", story, re.M)
    return {
        name: (60 * int(a or 0) + int(b or 0), 60 * int(c or 0) + int(d or 0))
        for name, a, b, c, d in found
    }


@pytest.mark.parametrize("policy", ["nearest", "swarm"])
def test_a_response_is_split_into_stages_that_are_each_what_happened(tmp_path, policy):
    service = Service(call_handling=Stage((60,) * 3, 0.5), turnout=Stage((40,) * 3, 0.5))
    service = structs.replace(service, road_turnout=Stage((30,) * 3, 0.5))
    rules = Rules(service, positioning=Positioning(False), driving=Driving(spread=(0.4,) * 3))
    first, slow = call_at(ROAD, "first", 2, 100, on_scene_s=900), call_at(ROAD, "slow", 12, 400)
    slow = structs.replace(slow, care=structs.replace(slow.care, handling_s=95.0))
    run = ambuswarm.simulate(city_of(ROAD, [0], [first, slow], rules=rules), policy=policy)
    run.write(tmp_path)
    story, calls = ambuswarm.open_run(tmp_path).explain("slow"), run.calls.set_index("id")
    assert story == run.explain("slow")
    expected = {
        "Call handling": (95, 60),
        "Waiting for the unit": (calls.cleared_s["first"] - 495, 0),
        "Turnout": (30 * luck(slow, "turnout", 0.5), 30),
        "Drive": (600 * luck(slow, "response", 0.4), 600),
    }
    assert stages_of(story) == {k: pytest.approx(v, abs=2) for k, v in expected.items()}
    assert sum(s for s, _ in expected.values()) == pytest.approx(calls.response_s["slow"], abs=2)
    assert re.search("Waiting for the unit: .* the largest delay", story)
    assert "At 00:08:15, when an ambulance could first be sent, none of 1 unit was free" in story
    assert "U00, 10 min away, was on scene at call first (priority 1)." in story


def test_a_central_policys_story_says_why_each_nearer_unit_did_not_come():
    types = UnitType("ALS"), UnitType("engine", transports=False)
    rules = Rules(unit_types=types, crews=Crews(600, 0, wind_down_s=1800))
    calls = [call_at(ROAD, "other", 6, 10, on_scene_s=3000), call_at(ROAD, "c", 10, 200, 3)]
    shifts = [(), (), ((7200, 9000),), ((0, 9000),), ((80_000, 500),), ()]
    kinds = ["ALS", "engine", *["ALS"] * 4]
    city = city_of(ROAD, [6, 9, 12, 13, 15, 20], calls, types=kinds, rules=rules)
    fleet = (structs.replace(unit, shifts=s) for unit, s in zip(city.fleet, shifts, strict=True))
    city = replace(city, fleet=tuple(fleet))
    story = ambuswarm.simulate(city, policy="nearest").explain("c").splitlines()
    start = next(at for at, text in enumerate(story) if "could first be sent" in text)
    assert story[start:][:7] == [
        "At 00:03:20, when an ambulance could first be sent, 2 of 6 units were free, "
        "and 1 of those "
        "could meet the need. U05 came, and 5 others stood near enough to come sooner:",
        "  U05 (ALS), 10 min away, was free.",
        "  U02 (ALS), 2 min away, was off duty or out of service.",
        "  U03 (ALS), 3 min away, was on a break, which only urgent calls interrupt.",
        "  U00 (ALS), 4 min away, was on scene at call other (priority 1).",
        "  U04 (ALS), 5 min away, was near the end of its shift, and took only urgent calls.",
        "  U01 (engine), 1 min away, was free, but does not transport.",
    ]


def test_a_unit_that_a_central_policy_took_away_is_followed_to_its_new_call():
    calls = [call_at(ROAD, "minor", 10, 60, 3), call_at(ROAD, "urgent", 3, 120)]
    story = ambuswarm.simulate(city_of(ROAD, [0], calls), policy="reassign").explain("minor")
    assert "While this call waited, it was sent to call urgent (priority 1)." in story
    assert "At 00:02:00, U00 was sent to call urgent (priority 1) instead." in story
