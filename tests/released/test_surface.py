"""The release's commands, routes and Python names are all still there, unchanged."""

from pathlib import Path

import pytest
from released.surface import facts_by_name


@pytest.mark.parametrize("name", ["commands", "python", "http"])
def test_nothing_released_is_removed_or_changed(name, tmp_path):
    pinned = (Path(__file__).parent / "pins" / f"{name}.txt").read_text().splitlines()
    assert pinned
    assert sorted({*pinned} - {*facts_by_name(tmp_path)[name]()}) == []
