import json

from ambuswarm.launch.commands.bench.logs import logs


def test_the_benchmark_imports_every_call_of_each_layout(tmp_path):
    logs(out=tmp_path, rows=600, seed=0)
    timings = json.loads((tmp_path / "logs.json").read_text())
    assert {it["layout"]: it["calls"] for it in timings} == {
        "row per call": 600,
        "row per unit": 300,
    }
