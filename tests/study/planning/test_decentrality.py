import networkx as nx
import numpy as np
import pytest

from ambuswarm.study.planning.decentrality import centrality
from support.towns import as_networkx, grid


@pytest.mark.parametrize("side", [6, 18], ids=["every origin", "sampled origins"])
def test_it_matches_all_pairs_on_one_way_streets(side):
    graph = grid(side, seed=2)
    origins = np.arange(graph.vertex_count)
    weights = np.random.default_rng(0).random(len(origins))
    drives_s = nx.floyd_warshall_numpy(as_networkx(graph), nodelist=origins.tolist()) / 1000
    mean_to_s = np.average(drives_s, axis=0, weights=weights)
    hospitals = np.array([0, side + 2])

    found = centrality(graph, hospitals, origins, weights)

    assert found.best_vertex == mean_to_s.argmin()
    assert found.decentrality == pytest.approx(mean_to_s[hospitals] / mean_to_s.min())
