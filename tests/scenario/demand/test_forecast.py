from zoneinfo import ZoneInfo

import numpy as np
import pytest

from ambuswarm.scenario.demand.forecast import (
    calls_per_day,
    history_shares,
    hours_of_week,
    street_shares,
    weekly_profile,
)
from ambuswarm.scenario.inputs.read_log import read_call_log
from ambuswarm.scenario.load import open_scenario
from ambuswarm.scenario.tables.coordinates import RoadSnapper
from support.towns import grid

UTC = ZoneInfo("UTC")
MONDAY_S = 4 * 86_400
WEEK_S = 7 * 86_400
TOWN = grid(20)


def one_period(graph, vertices):
    return history_shares(graph, vertices, np.zeros(len(vertices), dtype=int), 1)[0]


def error(estimate, truth):
    return np.abs(estimate - truth).sum() / truth.sum()


def times_from(profile, count, weeks):
    random = np.random.default_rng(0)
    hours = random.choice(168, count, p=profile / profile.sum()) + random.random(count)
    return np.sort(MONDAY_S + hours * 3600 + random.integers(weeks, size=count) * WEEK_S)


def test_thin_history_is_smoothed_but_a_recurring_hot_spot_survives():
    truth = np.exp(-np.hypot(TOWN.lat - 0.01, TOWN.lon - 0.01) / 0.008)
    truth *= 0.8 / truth.sum()
    truth[333] += 0.2
    vertices = np.random.default_rng(0).choice(400, 150, p=truth)
    shares, raw = one_period(TOWN, vertices), np.bincount(vertices, minlength=400) / 150
    assert shares.sum() == pytest.approx(1)
    assert shares.min() > 0
    assert error(shares, truth) < 0.7 * error(raw, truth)
    assert shares.argmax() == 333


def test_a_single_call_says_little():
    assert one_period(TOWN, np.array([7])).max() < 0.1


def test_periods_differ_only_where_the_history_shows_it():
    random, periods = np.random.default_rng(0), np.arange(600) % 2
    alike = history_shares(TOWN, random.integers(400, size=600), periods, 3)
    assert error(alike[0], alike[1]) < 0.1
    apart = history_shares(TOWN, random.integers(200, size=600) + 200 * periods, periods, 3)
    assert apart[:, :200].sum(axis=1) == pytest.approx([1, 0, 0.5], abs=0.1)


def test_chance_is_not_taken_for_a_weekly_pattern():
    assert error(weekly_profile(times_from(np.ones(168), 300, 1), UTC), np.ones(168)) < 0.08


def test_hours_and_weekdays_are_found_in_local_time():
    hour = np.arange(168)
    truth = (1 + 0.6 * np.sin(hour % 24 / 24 * 2 * np.pi)) * np.where(hour >= 120, 1.5, 1)
    found = weekly_profile(times_from(truth, 8000, 4) - 9 * 3600, ZoneInfo("Asia/Tokyo"))
    assert error(found, truth / truth.mean()) < 0.06


def test_days_that_the_history_lacks_are_not_taken_as_quiet():
    profile = weekly_profile(times_from(np.arange(168) < 72, 1500, 1), UTC)
    assert profile[72:].mean() == pytest.approx(1, abs=0.05)


def test_a_hole_in_the_log_does_not_lower_the_rate():
    hourly_s = np.arange(200) * 3600.0
    assert calls_per_day(np.r_[hourly_s, hourly_s + 50 * WEEK_S]) == pytest.approx(24, rel=0.01)
    assert calls_per_day(hourly_s[:3]) is None


@pytest.mark.realdata
def test_one_week_of_san_francisco_predicts_the_next(real_data):
    settings, compiled = open_scenario(real_data / "cities" / "san-francisco")
    graph, zone = compiled.graph, ZoneInfo(settings.timezone)
    past, future = (
        read_call_log(path, snapper=RoadSnapper(graph, 5000), zone=zone)[0]
        for path in (settings.demand.history, settings.calls.file)
    )
    streets = street_shares(graph)
    raw = np.bincount(past.vertices, minlength=graph.vertex_count) / len(past)
    rivals = [share * raw + (1 - share) * streets for share in (0, 0.3, 0.5, 0.7, 0.9)]
    score, *others = (
        np.log(shares[future.vertices]).mean()
        for shares in (one_period(graph, past.vertices), *rivals)
    )
    assert score > max(others)
    hours = hours_of_week(future.unix_s, zone)
    assert np.log(weekly_profile(past.unix_s, zone)[hours]).mean() > 0.03
