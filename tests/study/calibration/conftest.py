import pytest

from support.logged_town import write_log, write_town


@pytest.fixture(scope="session")
def town(tmp_path_factory):
    return write_town(tmp_path_factory.mktemp("town"))


@pytest.fixture(scope="session")
def short_log(town):
    """The rows of four days."""
    return write_log(town, town.with_name("short.csv"), calls=520)
