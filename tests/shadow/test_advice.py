"""Facts always win. Junctions are a minute apart, and units wait at 0, 10 and 20."""

import gc
from random import Random

import pytest

from ambuswarm.broker.archive import MemoryJournal
from ambuswarm.core.rules import Rules, Service, UnitType
from ambuswarm.shadow.findings import ShadowFindings
from support.feeds import AT_HOME, START, call, cancel, position, status, street_town

HOUR_S = 3600


def sent(time_s, name, x, unit):
    return call(time_s, name, x), status(time_s + 30, unit, "dispatched", name)


def test_the_unit_that_was_sent_is_busy_and_the_one_that_was_advised_is_not(shadowing):
    shadow = shadowing()
    shadow.give(*AT_HOME, *sent(100, "c1", 8, "C"), *sent(200, "c2", 19, "A"))
    assert shadow.choices() == {"c1": ("B", 120, "C", 720), "c2": ("B", 540, "A", 1140)}


def test_a_unit_is_where_the_feed_says_whatever_its_advised_post(shadowing):
    shadow = shadowing(street_town(demand={18: 1, 19: 1, 20: 1}))
    shadow.give(*AT_HOME, position(50, "A", 3, speed_m_per_s=0), *sent(2 * HOUR_S, "c1", 4, "A"))
    assert shadow.choices() == {"c1": ("A", 60, "A", 60)}
    assert min(shadow.watch.posts().values()) > 3


def test_what_happens_after_the_order_does_not_change_the_advice(shadowing):
    shadow = shadowing()
    shadow.give(*AT_HOME, *sent(100, "c1", 8, "C"), position(131, "C", 8), position(131, "B", 20))
    assert shadow.choices() == {"c1": ("B", 120, "C", 720)}


def test_advice_follows_the_facts_until_the_order(shadowing):
    shadow, told = shadowing(), []
    shadow.watch.listeners.append(lambda it: told.append((it.advised_unit, it.sent_unit)))
    shadow.give(*AT_HOME, call(100, "c1", 8))
    assert shadow.choices() == {"c1": ("B", 120, None, None)}
    shadow.give(status(110, "B", "off_duty"))
    shadow.watch.refresh(START.timestamp() + 110)
    shadow.give(call(120, "c1", 17), status(130, "A", "dispatched", "c1"))
    assert told == [("B", None), ("A", None), ("C", "A")]


@pytest.mark.parametrize("ending", [[], [cancel(110, "c1")]])
def test_a_call_that_is_never_answered_ties_up_no_unit(shadowing, ending):
    shadow = shadowing()
    shadow.give(
        *AT_HOME, call(100, "c1", 10), *ending, *sent(120 if ending else 400, "c2", 12, "B")
    )
    assert shadow.choices() == {"c1": ("B", 0, None, None), "c2": ("B", 120, "B", 120)}


def test_calls_that_wait_together_compete_for_units(shadowing):
    shadow = shadowing()
    shadow.give(*AT_HOME, call(100, "c1", 10), *sent(101, "c2", 14, "B"))
    assert shadow.choices()["c2"] == ("C", 360, "B", 240)


def test_a_moving_unit_first_finishes_its_street(shadowing):
    shadow = shadowing()
    shadow.give(
        *AT_HOME, position(120, "B", 10.1), position(130, "B", 10.5), *sent(100, "c", 9, "B")
    )
    assert shadow.choices()["c"][3] == pytest.approx(30 + 120, abs=1)


@pytest.mark.parametrize("first", ["en_route", "on_scene", "transporting"])
def test_a_feed_may_skip_statuses(shadowing, first):
    shadow = shadowing()
    shadow.give(*AT_HOME, call(100, "c1", 8), position(300, "A", 4), status(200, "A", first, "c1"))
    shadow.give(
        *sent(400, "c2", 3, "C"), *sent(2000, "c3", 3, "A"), *sent(5 * HOUR_S, "c4", 20, "B")
    )
    choices = shadow.choices()
    assert choices["c1"] == ("B", 120, "A", 480)
    assert choices["c2"][0] == "B"
    assert choices["c3"][0] == "A", "it was sent, so it had come free"
    assert choices["c4"][0] == "C", "no job lasts for ever"


def test_units_that_are_unheard_off_duty_or_off_the_map_are_not_advised(shadowing):
    shadow = shadowing()
    shadow.give(position(0, "A", 0), *sent(100, "c1", 10, "A"), status(200, "A", "free"))
    shadow.give(status(300, "B", "off_duty"), position(310, "B", 10), position(310, "C", 40))
    shadow.give(*sent(400, "c2", 20, "A"), status(500, "A", "free"), status(600, "B", "free"))
    shadow.give(*sent(700, "c3", 10, "A"), *sent(20 * HOUR_S, "c4", 10, "A"))
    assert [it[0] for it in shadow.choices().values()] == ["A", "A", "B", "A"]


@pytest.mark.parametrize(
    ("word", "advised"),
    [([], "A"), ([status(50, "B", "free")], "B"), ([status(1, "C", "off_duty")], "B")],
)
def test_the_roster_counts_only_where_the_feed_is_silent(shadowing, word, advised):
    shadow = shadowing(street_town(fleet_options={"shifts": ((20 * HOUR_S, 23 * HOUR_S),)}))
    shadow.give(*AT_HOME, *word, *sent(100, "c1", 9, "A"))
    assert shadow.choices()["c1"][0] == advised


def test_the_first_ambulance_is_compared_and_not_a_first_responder_or_a_stranger(shadowing):
    rules = Rules(unit_types=(UnitType("medic"), UnitType("engine", transports=False)))
    shadow = shadowing(street_town(types=("medic", "engine", "medic"), rules=rules))
    shadow.give(*AT_HOME, *sent(100, "c1", 9, "B"), status(120, "X9", "dispatched", "c1"))
    assert shadow.choices()["c1"] == ("B", 60, "B", 60)
    shadow.give(status(150, "C", "dispatched", "c1"), *sent(300, "c2", 0, "X9"))
    assert shadow.choices() == {"c1": ("A", 540, "C", 660), "c2": ("A", 0, "X9", None)}


def test_a_unit_about_to_come_free_is_judged_by_when_it_really_did(shadowing):
    shadow = shadowing(street_town(rules=Rules(service=Service(handover_s=600))))
    shadow.give(*AT_HOME, status(10, "A", "at_hospital"), *sent(520, "c1", 1, "B"))
    assert shadow.choices()["c1"] == ("A", 60 + 60, "B", 540)
    assert ShadowFindings.of(shadow.watch.facts).compared == []
    shadow.give(status(550 + 900, "A", "free"))
    assert ShadowFindings.of(shadow.watch.facts).gaps_s.tolist() == [540 - (900 + 60)]


def test_with_no_positions_a_unit_is_assumed_to_drive_home(shadowing):
    shadow = shadowing()
    job = *sent(0, "c1", 2, "B"), status(500, "B", "on_scene"), status(1000, "B", "free")
    shadow.give(*job, *sent(1000 + 180 - 30, "c2", 0, "B"))
    assert shadow.choices() == {"c1": ("B", 480, "B", 480), "c2": ("B", 300, "B", 300)}
    assert [it.unseen_s for it in shadow.store.advice()] == [None, None]


def test_advised_posts_count_only_once_a_unit_could_have_reached_them(shadowing):
    shadow = shadowing(street_town(homes=(0,), demand={12: 1}))
    shadow.give(
        status(0, "A", "free"), position(0, "A", 0), call(300, "c1", 12), call(1500, "c2", 12)
    )
    (early, late) = ShadowFindings.of(shadow.watch.facts).cover_s.tolist()
    assert early == [720, pytest.approx(720 - 300, abs=20)]
    assert late == [720, 0]


def test_posts_are_judged_when_calls_lag_behind_positions(shadowing):
    shadow = shadowing(street_town(homes=(0,), demand={12: 1}))
    shadow.give(status(0, "A", "free"), position(0, "A", 0), position(900, "A", 0))
    shadow.watch.refresh(START.timestamp() + 900)
    shadow.give(call(300, "c1", 12))
    cover_s = ShadowFindings.of(shadow.watch.facts).cover_s.tolist()
    assert cover_s == [[720, pytest.approx(720 - 300, abs=20)]]


@pytest.mark.parametrize("seed", range(4))
def test_events_that_come_one_by_one_in_any_order_give_the_same_advice(shadowing, seed):
    events = [
        *AT_HOME,
        *sent(100, "c1", 8, "C"),
        status(700, "C", "on_scene", "c1"),
        position(700, "C", 8),
        position(800, "C", 8),
        *sent(810, "c2", 6, "A"),
        status(1000, "C", "free"),
        *sent(1100, "c3", 7, "B"),
    ]
    Random(seed).shuffle(events)
    shadow = shadowing()
    for event in events:
        shadow.give(event)
    assert shadow.choices() == {
        "c1": ("B", 120, "C", 720),
        "c2": ("B", 240, "A", 360),
        "c3": ("C", 60, "B", 180),
    }


def test_the_agents_memory_does_not_grow_with_the_feed(shadowing):
    def journalled():
        gc.collect()
        return sum(len(it.entries) for it in gc.get_objects() if type(it) is MemoryJournal)

    shadow, before, sizes = shadowing(), journalled(), []
    for day in range(4):
        for hour in range(24 * day, 24 * day + 24):
            at_s = hour * HOUR_S
            shadow.give(*(status(at_s, unit, "free") for unit in "ABC"), *sent(at_s, hour, 8, "B"))
        if day in (0, 3):
            sizes.append(journalled() - before)
    assert len(shadow.choices()) == 96
    assert 0 < sizes[1] < 1.5 * sizes[0]
