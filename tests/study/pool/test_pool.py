import os
from dataclasses import replace
from functools import partial

import numpy as np
import psutil
import pytest
from msgspec import structs

from ambuswarm.core.errors import InputError
from ambuswarm.core.region import Region
from ambuswarm.study.cities import open_city
from ambuswarm.study.comparison.intervals import Estimate, mean_of
from ambuswarm.study.policies import Policy, nearest_idle
from ambuswarm.study.policies.registry import POLICIES
from ambuswarm.study.pool.fingerprint import Fingerprints
from ambuswarm.study.pool.finished import FILE_NAME
from ambuswarm.study.pool.pool import Pool
from ambuswarm.study.simulation.run import simulate
from support.policies import write_scenario

SAMPLES = [[1.0], [2.0, 4.0], [5.0], [6.0]]


def test_workers_return_results_in_order_survive_a_failure_and_end_with_the_pool():
    def refuse(task):
        raise InputError(f"Not {task}.")

    before = set(psutil.Process().children())
    with Pool(2) as pool:
        squares = pool.map(lambda n: print(n) or np.arange(n) ** 2, range(5), np.ndarray)
        assert [each.tolist() for each in squares] == [[k * k for k in range(n)] for n in range(5)]
        assert os.getpid() not in pool.map(lambda _: os.getpid(), range(4), int)
        with pytest.raises(InputError, match="Not 7"):
            pool.map(refuse, [7], int)
        with pytest.raises(InputError, match="died"):
            pool.map(lambda _: os._exit(1), [0], int)
        assert pool.map(abs, [-1], int) == [1]
    assert set(psutil.Process().children()) <= before


def test_a_stopped_study_resumes_and_a_torn_line_costs_one_run(tmp_path):
    def stop(done, _total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), Pool(1, keep=tmp_path) as pool:
        pool.map(mean_of, SAMPLES, Estimate, on_progress=stop)
    (tmp_path / FILE_NAME).write_bytes((tmp_path / FILE_NAME).read_bytes()[:-9])
    with Pool(1, keep=tmp_path) as pool:
        assert pool.map(mean_of, SAMPLES, Estimate) == [mean_of(each) for each in SAMPLES]
    assert (pool.reused_count, pool.run_count) == (2, 2)
    with Pool(1, keep=tmp_path / "whole") as pool:
        pool.map(mean_of, SAMPLES[::-1], Estimate)
    assert (tmp_path / "whole" / FILE_NAME).read_bytes() == (tmp_path / FILE_NAME).read_bytes()


def test_a_fingerprint_follows_every_input_and_no_cache(tmp_path):
    def of(value):
        return Fingerprints().of(value)

    city = open_city(write_scenario(tmp_path))
    first = of(city)
    simulate(city, policy="dmexclp", calls=3)
    assert first == of(city) == of(open_city(tmp_path))
    graph, config = city.region.graph, city.region.config
    changed = [
        replace(city, fleet=city.fleet[1:]),
        replace(city, calls=city.calls[:-1]),
        replace(city, region=Region(replace(graph, travel_ms=graph.travel_ms + 1), config)),
        replace(city, region=Region(graph, structs.replace(config, hospitals=()))),
        open_city(write_scenario(tmp_path, more="[service]\ntransport_share = 0.1\n")),
        *POLICIES.values(),
        partial(mean_of, [1]),
        partial(mean_of, [2]),
    ]
    assert len({None, first, *map(of, changed)}) == len(changed) + 2
    assert of(Policy("own", nearest_idle, lambda _: {})) is None
