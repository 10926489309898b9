import networkx as nx
import numpy as np
import pytest

from ambuswarm.viewer.voronoi import NOBODY, draw_diagram
from support.towns import as_networkx, grid, line


@pytest.mark.parametrize("seed", range(12))
def test_it_agrees_with_a_search_from_each_unit(seed):
    graph, random = grid(7, seed=seed), np.random.default_rng(seed)
    sites = [*random.integers(0, 49, size=7).tolist(), None]
    sites += sites[:2]
    random.shuffle(sites)
    oracle = as_networkx(graph)
    times_ms = {
        unit: nx.single_source_dijkstra_path_length(oracle, site)
        for unit, site in enumerate(sites)
        if site is not None
    }
    best = [min((times[vertex], unit) for unit, times in times_ms.items()) for vertex in range(49)]
    owners = [unit for _, unit in best]
    pairs = [(owners[tail], owners[head]) for tail, head in oracle.edges]
    pairs += [(owners[sites[unit]], unit) for unit in times_ms]

    diagram = draw_diagram(graph, sites)

    assert diagram.owner.tolist() == owners
    assert diagram.travel_s.tolist() == [time_ms / 1000 for time_ms, _ in best]
    assert diagram.neighbours == sorted({(min(p), max(p)) for p in pairs if p[0] != p[1]})


def test_with_no_unit_nothing_is_owned():
    diagram = draw_diagram(line(3), [None, None])
    assert (diagram.owner.tolist(), diagram.neighbours) == ([NOBODY] * 3, [])
    assert np.isinf(diagram.travel_s).all()
