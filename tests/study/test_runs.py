from collections import Counter
from dataclasses import replace

import networkx as nx
import pytest
from matplotlib.figure import Figure
from msgspec import structs

import ambuswarm
from ambuswarm import Faults, InputError, Simulation
from ambuswarm.core.region import Region
from support.policies import city_of
from support.towns import as_networkx, call_at, grid, line

STREETS = grid(8)
CITY = replace(city_of(STREETS, [0, 7, 27, 56, 63], hospitals=(30,)), call_seed=0)
FAULTS = Faults(loss=0.1, crashes_per_day=20)


@pytest.fixture(scope="module")
def traced():
    return ambuswarm.simulate(CITY, calls=12, seed=1, faults=FAULTS, trace=True)


def new_axes():
    return Figure().add_subplot()


def test_a_run_is_stepped_by_hand_and_finished_by_its_policy():
    street = line(11)
    city = city_of(street, [0], [call_at(street, "a", 8, 600), call_at(street, "b", 8, 9000)])
    simulation = Simulation(city, policy="nearest")
    with pytest.raises(InputError, match="only after `next_decision`"):
        simulation.post({})
    view = simulation.next_decision()
    with pytest.raises(InputError, match="no vertex of the map"):
        simulation.post({view.idle[0]: 11})
    simulation.post({view.idle[0]: 7})
    assert simulation.next_decision().time_s == 600 + 60 + 900
    assert [(call.id, time_s) for call, time_s in simulation.arrivals] == [("a", 60)]
    assert simulation.finish().calls["response_s"].tolist() == [60, 0]
    assert simulation.next_decision() is None


def test_a_trace_changes_nothing(traced):
    plain = ambuswarm.simulate(CITY, calls=12, seed=1, faults=FAULTS)
    assert (plain.summary, plain.tracks.equals(traced.tracks)) == (traced.summary, True)
    with pytest.raises(InputError, match="trace=True"):
        plain.plot_convergence()
    with pytest.raises(InputError, match="Only the swarm"):
        ambuswarm.simulate(CITY, policy="nearest", calls=1, trace=True)


def test_each_step_has_the_objective_of_the_posts_so_far(traced):
    graph, posts = as_networkx(STREETS), {}
    assert set(traced.steps["change"]) == {"freed", "moved", "left"}
    for row in traced.steps.itertuples():
        posts[row.unit] = None if row.change == "left" else int(row.post)
        held = [post for post in posts.values() if post is not None]
        assert (row.idle_units, row.step == 0) == (len(held), row.change != "moved")
        if held:
            mean_s = sum(nx.multi_source_dijkstra_path_length(graph, held).values()) / 64_000
            assert row.mean_drive_s == pytest.approx(mean_s)
            assert row.expected_survival == pytest.approx(1 - mean_s / 3600)


def test_every_packet_is_counted(traced):
    sent = traced.messages.groupby("kind")[["sent", "repeats"]].sum()
    assert {"Hello", "Ask", "Offer", "Ack"} <= set(sent.index)
    assert traced.summary["messages"] <= sent["sent"].sum() < 2 * traced.summary["messages"]
    assert 0 < sent["repeats"].sum() < sent["sent"].sum() / 2


def test_the_bids_of_an_auction_by_hand():
    """U00 drives to the first call. The second is next to it, and U01 is as good for the first."""
    street = line(21)
    calls = [call_at(street, "first", 9, 100), call_at(street, "second", 0, 110)]
    city = city_of(street, [0, 20], calls, posts=(0, 20), demand={0: 1, 20: 1})
    run = ambuswarm.simulate(city, trace=True)
    rows = run.bids[run.bids["auction"] == run.bids.query("call == 'second'")["auction"].iloc[0]]
    assert rows[["bidder", "depth", "unit", "outcome"]].to_numpy().tolist() == [
        ["second", 0, "U01", "free"],
        ["second", 0, "U00", "accepted"],
        ["first", 1, "U01", "free"],
    ]
    free, bid, chain = rows["bid_s"]
    weight = city.region.rules.dispatch.weights[0]
    assert (bid - free) / weight == pytest.approx(1200 - 110, abs=1)
    assert (free < chain < bid, rows["price_s"].tolist()) == (True, [0, 0, free])
    labels = [text.get_text() for text in run.plot_auction(axes=new_axes()).get_legend().texts]
    assert labels == ["Accepted bid", "Chain that ends at a free unit"]


def test_a_folder_keeps_the_trace_of_its_own_run_only(traced, tmp_path):
    traced.write(tmp_path)
    stored = ambuswarm.open_run(tmp_path)
    assert all(getattr(stored, n).equals(getattr(traced, n)) for n in ("steps", "bids", "messages"))
    (tmp_path / "trace-bids.csv").write_text("time_s\n1\n")
    with pytest.raises(InputError, match=r"trace-bids\.csv is damaged"):
        ambuswarm.open_run(tmp_path)
    ambuswarm.simulate(CITY, policy="nearest", calls=1).write(tmp_path)
    assert not list(tmp_path.glob("trace-*"))


def test_one_line_and_a_summary_keep_a_name_as_text():
    config = structs.replace(CITY.region.config, name="<b>\nTown")
    city = replace(CITY, region=Region(STREETS, config))
    run = ambuswarm.simulate(city, policy="nearest", calls=2)
    sizes = "64 junctions, 5 units, 5 stations, 1 hospital, 0 calls"
    assert repr(city) == rf"<City '<b>\nTown': {sizes}>"
    assert repr(run).startswith(r"<Run of 'nearest' in '<b>\nTown': 2 of 2 calls served, mean")
    for page in (city._repr_html_(), run._repr_html_()):
        assert "&lt;b&gt;" in page
        assert "<th>Units</th><td>5</td>" in page


def test_plots_draw_the_tables(traced):
    street = city_of(line(11), [0, 7]).plot_map(new_axes())
    colours = Counter(tuple(c) for lines in street.collections for c in lines.get_colors())
    assert sorted(colours.values()) == [4, 6]
    assert len(traced.plot_map(axes=new_axes()).texts) >= 4
    drawn = traced.plot_responses(new_axes()).lines
    assert max(max(one.get_xdata()) for one in drawn) == traced.calls["response_s"].max() / 60
    curve = traced.plot_convergence(axes=new_axes()).lines[0].get_ydata()
    assert len(curve) == traced.steps["step"].max() + 1
    with pytest.raises(InputError, match="no iteration 9999"):
        traced.plot_convergence(9999)
