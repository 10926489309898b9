import shutil
from contextlib import closing
from pathlib import Path

from ambuswarm.shadow.report import ShadowFolder
from support.feeds import Shadowing, street_town


def test_a_shadow_that_was_stopped_with_work_left_carries_on(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "shadow-v1", tmp_path / "shadow")
    with closing(Shadowing(city := street_town(homes=(1, 10, 20)), folder)) as shadow:
        shadow.give()
        assert shadow.choices() == {
            "c1": ("B", 120, "C", 720),
            "c0": ("A", 180, None, None),
            "c2": ("B", 540, "A", 1140),
        }
        answer, summary = ShadowFolder(folder, city).write(shadow.watch.facts)
    assert summary["events"] == {"stored": 10, "unknown_unit": 1}
    assert "The scenario changed on the way" in answer[-1]
