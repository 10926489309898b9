"""The files in `examples/`, and the manual's first rule, on a small town."""

import json
import re
from dataclasses import replace
from pathlib import Path
from runpy import run_path

import pytest
from matplotlib import pyplot

import ambuswarm
from support.policies import city_of
from support.towns import grid

ROOT = Path(__file__).parents[1]
# All units start in one corner, so any sensible rule does better than going home.
TOWN = replace(city_of(grid(8), [0] * 6, stations=(0, 7, 27, 36, 56, 63)), call_seed=0)


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def example(name):
    return run_path(str(ROOT / "examples" / name))["main"]


def mean_s(policy, calls=15):
    return ambuswarm.simulate(TOWN, policy=policy, calls=calls, seed=5).summary["mean_response_s"]


def test_the_first_rule_of_the_manual_is_short_and_beats_going_home():
    page = (ROOT / "docs/guides/research.md").read_text()
    source = re.search(r"```python\n(.*?)```", page, re.S)[1]
    Path("mine.py").write_text(source)
    assert len(source.splitlines()) <= 10
    assert mean_s("swarm+mine.py:best_cover") < mean_s("nearest")


def test_lloyd_under_loss(capsys):
    main = example("lloyd_under_loss.py")
    rows = main(TOWN, losses=(0, 0.3), calls=4, replications=2, workers=1).table()
    cases = {(row["policy"], row["loss"]) for row in rows}
    assert cases == {(policy, loss) for policy in ("swarm", "swarm+lloyd") for loss in (0, 0.3)}
    assert "30% lost, swarm+lloyd" in capsys.readouterr().out
    assert Path("lloyd-under-loss/report.html").is_file()


def test_convergence():
    run = example("convergence.py")(city_of(grid(8), [0, 7, 27, 36, 56, 63] * 2))
    assert run.steps["step"].max() > 0
    assert "accepted" in set(run.bids["outcome"])
    assert Path("convergence.png").read_bytes().startswith(b"\x89PNG")


def test_the_policy_learns():
    pytest.importorskip("pettingzoo")
    learnt = example("learn.py")(TOWN, calls=30, generations=3, replications=2, workers=1)
    assert mean_s(learnt, 200) < 0.9 * mean_s("nearest", 200)


def test_the_notebook():
    cells, names = json.loads((ROOT / "examples/graph_to_comparison.ipynb").read_text()), {}
    for cell in cells["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["run"].summary["served"] == 20
    assert "swarm+go_home" in names["comparison"]._repr_html_()
