import socket

import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.launch.cli import main
from ambuswarm.study.cities import open_city
from ambuswarm.study.comparison import compare
from ambuswarm.study.pool import cluster as workers
from support.policies import write_scenario

distributed = pytest.importorskip("distributed")

OWN_RULE = "def corner(view):\n    return {view.idle[0]: 0}\n"


def local_cluster(count):
    return distributed.LocalCluster(
        n_workers=count,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    )


def test_a_cluster_of_two_worker_processes_gives_the_same_files(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path / "nowhere")  # so that sys.path is put back
    (tmp_path / "own.py").write_text(OWN_RULE)

    def run(folder, *flags):
        arguments = ["compare", str(write_scenario(tmp_path)), "--out", str(tmp_path / folder)]
        arguments += ["--policy", f"swarm,k-medoid,nearest+{tmp_path}/own.py:corner"]
        with pytest.raises(SystemExit, match="0"):
            main([*arguments, "--replications", "3", "--calls", "15", "--warm-up-calls=3", *flags])
        return {path.name: path.read_bytes() for path in (tmp_path / folder).iterdir()}

    with local_cluster(2) as cluster, distributed.Client(cluster) as client:
        on_cluster = run("cluster", "--scheduler", cluster.scheduler_address)
        tasks_done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(tasks_done.values()) >= 12
    assert on_cluster == run("local", "--workers", "1")


def test_a_scheduler_that_is_absent_or_has_no_workers_is_named(tmp_path, monkeypatch):
    city = open_city(write_scenario(tmp_path))
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        monkeypatch.setattr(workers, "_CONNECT_S", 0.2)
        with pytest.raises(InputError, match="Cannot reach a Dask scheduler"):
            compare(city, scheduler=f"tcp://127.0.0.1:{not_listening.getsockname()[1]}")
    monkeypatch.undo()
    monkeypatch.setattr(workers, "_AWAIT_WORKERS_S", 0.2)
    with local_cluster(0) as cluster, pytest.raises(InputError, match="has no workers"):
        compare(city, scheduler=cluster.scheduler_address)
