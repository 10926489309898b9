import json
from itertools import permutations

import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.study.reporting.folder import STAMPS, ReportFolder
from ambuswarm.study.reporting.page import Report, Table

REPORT = Report("Title", "Subtitle", ["Answer."], [])
TABLE = Table(["name", "calls"], [["=North", 3]])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(("first", "second"), list(permutations(STAMPS, 2)))
def test_no_kind_of_result_replaces_another(tmp_path, first, second):
    ReportFolder(tmp_path, first).write(REPORT, {})
    before = contents(tmp_path)
    with pytest.raises(InputError, match=f"holds a {first}, whose report would be lost"):
        ReportFolder(tmp_path, second)
    assert contents(tmp_path) == before


def test_a_result_replaces_its_own_files_and_leaves_the_users(tmp_path):
    ReportFolder(tmp_path, "shadow").write(REPORT, {}, {"old.csv": TABLE, "kept.csv": TABLE})
    (tmp_path / "mine.csv").write_text("mine")
    folder = ReportFolder(tmp_path, "shadow", ["kept.csv"])
    stamp = folder.write(REPORT, {"calls": 3}, {"kept.csv": TABLE})
    assert set(contents(tmp_path)) == {"shadow.json", "report.html", "kept.csv", "mine.csv"}
    assert json.loads((tmp_path / "shadow.json").read_text()) == stamp
    assert (tmp_path / "kept.csv").read_text() == "name,calls\n'=North,3\n"
    with pytest.raises(InputError, match=r"mine\.csv is not from an earlier shadow"):
        folder.write(REPORT, {}, {"mine.csv": TABLE})
    with pytest.raises(InputError, match="is an input"):
        ReportFolder(tmp_path, "shadow", inputs=[tmp_path / "kept.csv"])


def test_a_stamp_cannot_have_a_file_outside_its_folder_removed(tmp_path):
    (out := tmp_path / "out").mkdir()
    (out / "folder").mkdir()
    (tmp_path / "mine").write_text("mine")
    files = ["shadow.json", "../mine", str(tmp_path / "mine"), "..", "", "folder"]
    (out / "shadow.json").write_text(json.dumps({"version": 1, "files": files}))
    ReportFolder(out, "shadow").write(REPORT, {})
    assert (tmp_path / "mine").exists()
