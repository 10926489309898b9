"""Comparisons in which the swarm meets faults, or runs a user's rule."""

import numpy as np
import pytest

import ambuswarm
from ambuswarm import Faults, InputError, Pool, compare
from ambuswarm.study.comparison.intervals import mean_of
from ambuswarm.study.simulation.run import simulate
from support.policies import write_scenario

TINY = {"replications": 2, "calls": 8, "warm_up_calls": 0}


@pytest.fixture(scope="module")
def city(tmp_path_factory):
    return ambuswarm.load_scenario(write_scenario(tmp_path_factory.mktemp("town")))


def means_s(city, **options):
    runs = (simulate(city, calls=8, seed=seed, **options).calls for seed in (0, 1))
    return [np.mean([it.arrived_s - it.call.received_s for it in run]) for run in runs]


def test_a_sweep_of_loss_is_separate_runs_with_those_faults_and_a_central_policy_runs_once(city):
    with Pool(1) as pool:
        options = {"faults": Faults(delay_ms=200, duplicates=0.1), "brokers": 2, "pool": pool}
        result = compare(city, policies=["swarm"], losses=[0.3, 0], **options, **TINY)
    assert pool.run_count == 2 * 2 + 2
    expected_s = means_s(city, faults=Faults(0.3, 200, 0.1), brokers=2)
    assert result.at(loss=0.3).mean("swarm") == pytest.approx(mean_of(expected_s))
    assert result.at().mean("swarm") != result.at(loss=0.3).mean("swarm")
    assert result.at(loss=0.3).sample("nearest") == pytest.approx(means_s(city, policy="nearest"))
    assert {(row["loss"], row["delay_ms"]) for row in result.table()} == {(0, 200), (0.3, 200)}
    assert "these faults: delay-ms 200, duplicates 0.1." in " ".join(result.answer)
    assert result.answer[-1].startswith("At 30% loss and 200 ms of delay, the mean response")
    assert "no fault touches the figures of nearest" in result.cautions[0]
    page = result.html()
    assert "Share of messages lost" in page
    assert "What the network costs swarm" in page


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policies": ["reassign"], "losses": [0, 0.1]}, "only to the swarm"),
        ({"policies": ["reassign"], "faults": Faults(crashes_per_day=1)}, "only to the swarm"),
        ({"losses": [0, 10]}, "loss must be from 0 to 0.5"),
        ({"delays_ms": [float("nan")]}, "delay-ms must be"),
    ],
)
def test_faults_that_cannot_apply_are_refused_before_any_run(city, options, message):
    with pytest.raises(InputError, match=message):
        compare(city, **options)


def test_a_users_rule_runs_in_workers_and_a_resumed_study_sees_an_edit_to_it(city, tmp_path):
    file = tmp_path / "rule.py"

    def study(post, workers):
        file.write_text(f"def wait(view):\n    return view.{post}\n")
        policy = f"swarm+{file}:wait"
        with Pool(workers, keep=tmp_path) as pool:
            figures = compare(city, policies=[policy], losses=[0.1], pool=pool, **TINY).at()
        expected_s = means_s(city, policy=policy, faults=Faults(loss=0.1))
        assert figures.sample(figures.subject) == pytest.approx(expected_s)
        return expected_s, pool.reused_count

    (home_s, _), (stay_s, reused) = study("home", 2), study("place", 1)
    assert (home_s != stay_s, reused) == (True, 2)
