from pathlib import Path

from ambuswarm.core.region import HospitalTerms, Shift
from ambuswarm.scenario.kit import config_checksum, open_kit


def test_a_kit_of_a_service_with_types_opens():
    kit = open_kit(Path(__file__).parent / "kit-v2")
    config, rules = kit.region.config, kit.region.rules
    assert [unit.type for unit in kit.units] == ["ALS", "BLS", "BLS", "engine"]
    assert kit.units[1].roster == (Shift(7 * 3600, 19 * 3600, (0, 1, 2, 3, 4)),)
    assert rules.dispatch.needs == (("ALS", "engine"), ("BLS",), ("ambulance",))
    assert (rules.driving_of("engine").response_speed[0], rules.crews.break_s) == (0.9, 1800)
    assert config.hospital_terms["General"] == HospitalTerms(("Stroke", "trauma"), 600)
    assert [notice.hospital for notice in config.notices] == [None, "General"]
    assert list(config.demand_by_type) == ["ALS", "BLS", "engine"]
    assert (kit.calls[0].care.handling_s, kit.care_of("any", 3).on_scene_s) == (26.5, 1478.5)


def test_a_kit_has_the_mark_that_the_release_which_wrote_it_gives():
    assert config_checksum(open_kit(Path(__file__).parent / "kit-v2").region) == 579648128
