import os
from pathlib import Path

import pytest
from hypothesis import settings

from ambuswarm.agents.protocol.ambulance import Ambulance

REAL_DATA = Path(os.environ.get("AMBUSWARM_REAL_DATA", Path(__file__).parents[2] / "shared"))

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    if not (REAL_DATA / "cities").is_dir():
        for item in items:
            if item.get_closest_marker("realdata"):
                item.add_marker(pytest.mark.skip(reason=f"no real data in {REAL_DATA}"))


@pytest.fixture(scope="session")
def real_data():
    return REAL_DATA


@pytest.fixture(scope="session", autouse=True)
def _private_map_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AMBUSWARM_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session", autouse=True)
def _invariants_hold_after_every_event():
    handle = Ambulance.handle

    def checked(agent, event, now):
        output = handle(agent, event, now)
        agent.check_invariants()
        return output

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Ambulance, "handle", checked)
        yield
