import json

import pytest

from ambuswarm.launch.cli import main


def bench(*flags):
    with pytest.raises(SystemExit) as exit_:
        main(["bench", "scaling", *map(str, flags)])
    return exit_.value.code


def test_a_small_benchmark_counts_local_work(tmp_path, capsys):
    sizes = "--units", "6,24", "--busy-units", "4", "--map-units", "2", "--rare-units", "10"
    assert bench(*sizes, "--calls", 4, "--minutes", 60, "--out", tmp_path) == 0
    small, large = json.loads((tmp_path / "scaling.json").read_text())
    assert (small["units"], large["units"]) == (6, 24)
    for row in small, large:
        assert row["vertices"] == pytest.approx(600 * row["units"], rel=0.03)
        assert row["calls"] >= 4
        assert row["busiest_agent_cpu_ms_per_hour"] > row["mean_agent_cpu_ms_per_hour"] > 0
        assert row["vertices_searched_per_call"] > row["mean_cell_vertices"]
        assert 2 <= row["mean_neighbours"] <= 8
        assert row["busiest_agent_messages_per_hour"] >= row["mean_agent_messages_per_hour"] > 0
    # Four times the city. Flooding, or a table of the fleet, would cost four times as much.
    assert large["messages_per_call"] < 2.5 * small["messages_per_call"]
    assert large["mean_state_bytes"] < 2 * small["mean_state_bytes"]
    controller = json.loads((tmp_path / "scaling-controller.json").read_text())
    assert [row["calls"] for row in controller] == [small["calls"], large["calls"]]
    assert [row["units"] for row in json.loads((tmp_path / "fixed-map.json").read_text())] == [2]
    assert (tmp_path / "scaling.png").read_bytes().startswith(b"\x89PNG")
    (busy,) = json.loads((tmp_path / "busy.json").read_text())
    assert busy["utilisation_percent"] > 1.5 * large["utilisation_percent"]
    (rare,) = json.loads((tmp_path / "rare.json").read_text())
    assert rare["utilisation_percent"] > 0
    report = (tmp_path / "report.html").read_text()
    assert report.count("<figure") == 4
    assert f"<td>{large['bytes_per_call']:,.0f}</td>" in report
    assert "Messages per call" in capsys.readouterr().out


@pytest.mark.parametrize("units", ["", "0", "ten", "100000"])
def test_a_bad_size_is_refused_before_any_work(units, tmp_path, capsys):
    assert bench("--units", units, "--out", tmp_path / "out") != 0
    assert "--units" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
