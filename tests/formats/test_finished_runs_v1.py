import shutil
from pathlib import Path

from ambuswarm.study.pool.finished import FILE_NAME, FinishedRuns, decode_result

EXAMPLE, KEY = Path(__file__).parent / "finished-runs-v1", "0" * 40


def test_a_kept_run_is_read_unless_its_format_is_newer(tmp_path):
    result = decode_result(FinishedRuns(EXAMPLE).get(KEY), dict)
    assert result["response_s"].tolist() == [61.5, float("inf")]
    path = Path(shutil.copy(EXAMPLE / FILE_NAME, tmp_path))
    path.write_text(path.read_text().replace('"version":1', '"version":2'))
    assert FinishedRuns(tmp_path).get(KEY) is None
