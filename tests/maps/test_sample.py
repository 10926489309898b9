from ambuswarm.maps import SAMPLE_SCENARIO
from ambuswarm.records.metrics import summarise
from ambuswarm.study.cities import open_city
from ambuswarm.study.simulation.run import simulate


def test_the_sample_is_under_2_mb():
    assert sum(path.stat().st_size for path in SAMPLE_SCENARIO.parent.iterdir()) < 2e6


def test_the_sample_keeps_ten_units_busy_a_third_of_the_time():
    city = open_city(None)
    summary = summarise(simulate(city, policy="nearest"), city.region)
    assert summary["units"] == 10
    assert 0.31 < summary["utilisation"] < 0.36
    assert all("Generated" in unit.station.name for unit in city.fleet)


def test_the_sample_swarm_takes_under_a_minute():
    city = open_city(None)
    record = simulate(city, policy="nearest", calls=city.swarm_calls)
    assert 40 < summarise(record, city.region)["duration_s"] / city.swarm_speed < 55
