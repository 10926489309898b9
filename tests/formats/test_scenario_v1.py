"""Every release must open this scenario as it stands. Never edit the stored files."""

from pathlib import Path

from ambuswarm.core.calls import SimulatedOutcome
from ambuswarm.study.cities import open_city


def test_a_stored_scenario_opens_whole():
    city = open_city(Path(__file__).parent / "scenario-v1" / "scenario.toml")
    config, rules, timetable = city.region.config, city.region.rules, city.region.timetable
    assert (config.name, timetable.timezone, city.notes) == ("Three streets", "Europe/Vaduz", ())
    assert [(unit.id, unit.station.name, unit.shifts) for unit in city.fleet] == [
        ("A1", "West", ()),
        ("A2", "East", ((25200, 68400),)),
    ]
    assert [(it.id, it.received_s, it.priority, it.care) for it in city.calls] == [
        ("a", 600, 1, SimulatedOutcome(600, 900)),
        ("b", 2400, 3, SimulatedOutcome(300, None)),
    ]
    assert ([place.name for place in config.hospitals], len(config.posts)) == (["General"], 2)
    assert (rules.service.turnout_s, rules.service.on_scene_s) == (30, 800)
    assert (rules.dispatch.weights, rules.survival.chance(450)) == ((50, 5, 1), 0.35)
    assert timetable.periods[0].speed_factors == {"primary": 1.25}
    assert timetable.period_by_hour.count(0) == 12
    assert (round(city.source.calls_per_day), city.swarm_speed, city.swarm_calls) == (12, 100, 2)
