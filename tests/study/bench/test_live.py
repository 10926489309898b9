from functools import partial

from ambuswarm.launch.commands.bench.live import launch, print_figures
from ambuswarm.study.bench.data_use import can_count_data
from ambuswarm.study.bench.live import Plan, bench_live
from ambuswarm.study.cities import open_city
from support.processes import town_scenario


async def test_a_small_benchmark_counts_all_that_it_was_asked_to(tmp_path, capsys):
    plan = Plan(
        units=2,
        calls=3,
        idle_s=0.1,
        data_s=1,
        failures=1,
        burst_units=2,
        burst_calls=5,
        quiet_s=0.3,
    )
    city = open_city(town_scenario(tmp_path / "town"))
    figures = await bench_live(city, plan, partial(launch, tmp_path), print)
    assert figures["intake_to_order_ms"]["count"] == figures["request_to_event_ms"]["count"] == 3
    assert figures["hurried_intake_to_order_ms"]["count"] == 3
    assert [spread["count"] for spread in figures["new_unit_s"].values()] == [1, 1, 1]
    assert figures["burst"]["units_assigned"] == 2
    assert 0 < figures["memory_mb"]["agent_mean"] <= figures["memory_mb"]["agent_max"]
    assert ("idle_data_mb_per_day" in figures) == can_count_data()
    print_figures(figures)
    assert "5 calls at one address, with 2 units" in capsys.readouterr().out
