import numpy as np
import pytest
from scipy import stats

from ambuswarm.core.errors import InputError
from ambuswarm.scenario.city import LEAD_IN_S
from ambuswarm.scenario.demand.generator import draw_days
from ambuswarm.scenario.demand.outcomes import OutcomeModel
from ambuswarm.scenario.settings.service import ServiceSettings
from support.tables import corner, town_city


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    keys = "demand.weights = 'w.csv'\ncalls = {per_day = 96, priority_shares = [1, 0, 3]}"
    weights = "lat,lon,weight\n47.1,9.5,1\n47.11,9.51,4\n"
    return town_city(tmp_path_factory.mktemp("town"), keys, w=weights).source


def test_calls_are_a_poisson_process_on_the_weights(source):
    calls = source.draw(count=5000, seed=1)
    gaps_s = np.diff([call.received_s for call in calls])
    assert calls[0].received_s == LEAD_IN_S
    assert stats.kstest(gaps_s, stats.expon(scale=900).cdf).pvalue > 0.01
    for share, test in [
        (0.2, lambda call: (call.lat, call.lon) == corner(0, 0)),
        (0.25, lambda call: call.priority == 1),
        (0.75, lambda call: call.priority == 3),
        (0.75, lambda call: call.care.handover_s is not None),
    ]:
        assert np.mean([test(call) for call in calls]) == pytest.approx(share, abs=0.02)


def test_a_seed_gives_common_random_numbers(source):
    calls = source.draw(count=200, seed=3)
    assert source.draw(count=50, seed=3) == calls[:50] != source.draw(count=50, seed=4)
    busier = source.draw(count=200, seed=3, load=2)
    assert [(it.vertex, it.care) for it in busier] == [(it.vertex, it.care) for it in calls]
    assert busier[-1].received_s - LEAD_IN_S == pytest.approx(
        (calls[-1].received_s - LEAD_IN_S) / 2
    )


def test_a_draw_of_days_stops_at_their_end(source):
    calls = draw_days(source, days=3, seed=2)
    *same, beyond = source.draw(count=len(calls) + 1, seed=2)
    assert same == calls
    assert calls[-1].received_s < LEAD_IN_S + 3 * 86_400 <= beyond.received_s


def test_a_live_call_has_the_same_care_every_time(source):
    cares = [source.draw_care(f"call {number}") for number in range(30)]
    assert cares == [source.draw_care(f"call {number}") for number in range(30)]
    assert {care.handover_s for care in cares} == {None, 1200}


@pytest.mark.parametrize(
    ("name", "sd"), [("exponential", None), ("gamma", 200), ("lognormal", 200)]
)
def test_a_distribution_has_the_stated_mean_and_spread(name, sd):
    service = ServiceSettings(on_scene_s={"distribution": name, "mean": 600, "sd": sd})
    cares = OutcomeModel(service).draw(["any"] * 50_000, np.zeros(50_000, int), seed=0)
    times_s = np.array([care.on_scene_s for care in cares])
    assert (times_s.mean(), times_s.std()) == pytest.approx((600, sd or 600), rel=0.02)


@pytest.mark.parametrize(("count", "load"), [(10**9, 1), (10, 0), (10**6, 1e-6)])
def test_an_absurd_draw_is_refused(source, count, load):
    with pytest.raises(InputError):
        source.draw(count=count, seed=0, load=load)
