"""The shadow on feeds from simulated services, whose true loss is known."""

from random import Random
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from ambuswarm.core.region import RoutingCache
from ambuswarm.scenario.inputs.read_responses import read_response_log
from ambuswarm.scenario.tables.coordinates import RoadSnapper
from ambuswarm.shadow.feed import parse_event
from ambuswarm.shadow.findings import JudgedAdvice, ShadowFindings
from ambuswarm.shadow.jobs import write_log
from ambuswarm.shadow.sample import write_feed
from ambuswarm.shadow.store import Advice
from ambuswarm.study.calibration.drives import direct_laws, known_trips
from ambuswarm.study.cities import open_city
from ambuswarm.study.policies.base import Policy
from ambuswarm.study.policies.nearest import home_station
from ambuswarm.study.simulation.run import simulate
from support.feeds import findings_of, read_events
from support.logged_town import DRIVING, SERVICE, write_town

FLEET = {"size": 8}


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    return write_town(tmp_path_factory.mktemp("town"))


@pytest.fixture(scope="module")
def city(scenario):
    """Its turnouts and drives vary."""
    return open_city(scenario, {"service": SERVICE, "driving": DRIVING, "fleet": FLEET})


def feed_of(city, path, policy, calls, every_s=10):
    record = simulate(city, policy=policy, calls=calls, seed=1)
    write_feed(path, record, city.region, city.fleet, every_s)
    return read_events(path)


def untidy(events):
    """Positions two minutes apart on average, a fifth of all events twice, and in any order."""
    random = Random(0)
    kept = [it for it in events if it["type"] != "position" or random.random() < 1 / 4]
    kept += random.sample(kept, len(kept) // 5)
    return random.sample(kept, len(kept))


def test_it_agrees_with_a_service_that_sends_the_nearest_unit(city, tmp_path):
    events = feed_of(city, tmp_path / "feed", "nearest", 60, every_s=30)
    found = findings_of(city, tmp_path, untidy(events))
    assert len(found.compared) == 60
    assert found.agreed >= 45
    assert abs(found.mean_saving_s.mean) < 10
    assert len(found.clearly_sooner) <= 2


def test_it_finds_what_a_service_loses_by_sending_the_second_nearest(city, tmp_path):
    lost_s = []

    def second_nearest(view):
        idle, orders = view.idle, {}
        for patient in view.waiting[: len(idle)]:
            times_s = view.drive_s(idle, patient.vertex, patient.priority)
            chosen = np.argsort(times_s)[:2][-1]
            lost_s.append(times_s[chosen] - min(times_s))
            orders[idle.pop(chosen)] = patient
        return orders

    policy = Policy("second", second_nearest, home_station)
    found = findings_of(city, tmp_path, untidy(feed_of(city, tmp_path / "feed", policy, 60, 30)))
    assert found.agreed <= 15
    assert found.gaps_s.mean() == pytest.approx(np.mean(lost_s), rel=0.15)
    assert found.mean_saving_s.mean == pytest.approx(
        np.mean(lost_s), abs=found.mean_saving_s.margin
    )
    assert found.mean_saving_s.mean > found.mean_saving_s.margin


@pytest.mark.parametrize(
    ("error", "doubt", "rank"), [(0.25, 0, 0), (0.15, 0.4, 0), (0.05, 0, 1), (0, 0, 1)]
)
def test_the_saving_allows_for_picking_the_least_of_noisy_estimates(error, doubt, rank):
    """The model has an error on each drive, and the dispatcher a doubt of its own."""
    random, count = np.random.default_rng(0), 5000
    true_s = 60 + 700 * np.hypot(*random.uniform(-1, 1, (2, count, 10)))
    model_s, belief_s = (true_s * random.lognormal(0, it, true_s.shape) for it in (error, doubt))
    rows = np.arange(count)
    sent, advised = (rows, belief_s.argsort(1)[:, rank]), (rows, model_s.argmin(1))
    real_s = true_s[sent] * random.lognormal(-0.02, 0.2, count)
    calls = [
        JudgedAdvice(Advice("c", 0, 0, 0, 1, 0, sent_eta_s=eta_s), gap_s, took_s)
        for eta_s, gap_s, took_s in zip(
            model_s[sent], model_s[sent] - model_s[advised], real_s, strict=True
        )
    ]
    found = ShadowFindings(calls, np.zeros((0, 2)), {}, {}, False, [])
    true_saving_s = max((true_s[sent] - true_s[advised]).mean(), 0)
    assert found.mean_saving_s.mean == pytest.approx(true_saving_s, abs=10)
    assert error < 0.1 or found.gaps_s.mean() > true_saving_s + 15


def test_calibration_recovers_the_fixed_part_of_a_drive_from_the_log(scenario, shadowing, tmp_path):
    """Units wait in the streets, so only their true origins can tell how far they drove."""
    driving = DRIVING | {"response_speed": 0.8, "start_up_s": 120, "spread": 0.15}
    truth = open_city(scenario, {"service": SERVICE, "driving": driving, "fleet": FLEET})
    events = feed_of(truth, tmp_path / "feed", "nearest+service-centres", 300, every_s=30)
    shadow = shadowing(base := open_city(scenario, {"fleet": FLEET}))
    shadow.intake.take(map(parse_event, events))
    write_log(tmp_path / "log.csv", shadow.watch.facts)
    snapper, zone = RoadSnapper(base.region.graph, 1000), ZoneInfo("Europe/Vaduz")
    log, report = read_response_log(tmp_path / "log.csv", snapper=snapper, zone=zone)
    assert (len(log), report.skipped) == (300, [])
    trips = known_trips(log, np.full(300, True), RoutingCache(base.region))
    assert len(trips.rows) > 200
    law = direct_laws(trips, np.ones(300, dtype=int))[1]
    assert law.start_up_s == pytest.approx(120, rel=0.15)
    assert law.speed == pytest.approx(0.8, rel=0.15)
