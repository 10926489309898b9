import shutil
from pathlib import Path

import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.study.cities import open_city
from ambuswarm.study.planning.results.folder import write_plan
from ambuswarm.study.planning.station_study import plan_stations
from support.policies import write_scenario


@pytest.fixture
def scenario(tmp_path):
    shutil.copytree(Path(__file__).parent / "plan-v1", tmp_path / "plan")
    return write_scenario(tmp_path)


def test_a_stored_plan_still_opens_as_a_scenario_and_can_be_replaced(tmp_path, scenario):
    stored = open_city(tmp_path / "plan")
    assert [unit.id for unit in stored.fleet] == ["A", "B", "C"]
    assert len(stored.region.config.stations) == 2
    study = plan_stations(open_city(scenario), stations=3, curves=False)
    write_plan(study, tmp_path / "plan", scenario=scenario)
    assert len(open_city(tmp_path / "plan").region.config.stations) == 3


def test_a_plan_from_a_newer_release_is_left_alone(tmp_path, scenario):
    stamp = tmp_path / "plan" / "plan.json"
    stamp.write_text(stamp.read_text().replace('"version": 1', '"version": 99'))
    with pytest.raises(InputError, match="newer release"):
        write_plan(plan_stations(open_city(scenario), curves=False), tmp_path / "plan")
