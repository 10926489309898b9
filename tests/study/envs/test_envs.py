import json
from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("pettingzoo")  # it does not support every Python

from gymnasium.utils.env_checker import check_env
from msgspec import structs
from pettingzoo.test import api_test, seed_test
from typer.testing import CliRunner

import ambuswarm
from ambuswarm import InputError
from ambuswarm.core.rules import Rules, UnitType
from ambuswarm.launch.cli import build_app
from ambuswarm.study.envs import as_rule, env, gym_env
from ambuswarm.study.policies import Policy, reassign
from support.policies import city_of
from support.processes import town_scenario
from support.towns import call_at, grid, line

STREETS = grid(9)
CITY = replace(
    city_of(STREETS, [0, 8, 40, 72, 80], stations=(0, 8, 20, 40, 60, 72, 80), hospitals=(30,)),
    call_seed=0,
)
TYPES = Rules(unit_types=(UnitType("als"), UnitType("bls"), UnitType("car", repositions=False)))
MIXED = replace(
    city_of(
        STREETS,
        [0, 8, 40, 72, 80],
        types=["als", "als", "bls", "bls", "car"],
        shifts=((3600, 80_000),),
        rules=TYPES,
    ),
    call_seed=0,
)


def play_gym(city, seed, choose=None, **options):
    """The run, and the sum of the rewards."""
    environment = gym_env(city, **options)
    (observation, info), total, is_over = environment.reset(seed=seed), 0, False
    while not is_over:
        assert observation in environment.observation_space
        action = choose(observation, info["action_mask"]) if choose else environment.advice()
        observation, reward, is_over, _, info = environment.step(action)
        total += reward
    return environment.result(), total


def play_fleet(city, seed, choose=None, **options):
    environment, totals = env(city, **options), {}
    environment.reset(seed=seed)
    for agent in environment.agent_iter():
        seen, reward, is_over, _, _ = environment.last()
        totals[agent] = totals.get(agent, 0) + reward
        if is_over:
            environment.step(None)
        else:
            environment.step(choose(*seen.values()) if choose else environment.advice())
    assert list(totals.values()) == pytest.approx([totals["U00"]] * len(city.fleet))
    return environment.result(), totals["U00"]


def greedy(observation, mask):
    drives, gains, _ = observation[: 3 * len(mask)].reshape(3, -1)
    return np.where(mask, gains - drives, -np.inf).argmax()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("city", [CITY, MIXED], ids=["plain", "types and shifts"])
def test_the_libraries_own_checks(city):
    check_env(gym_env(city, calls=10))
    api_test(env(city, calls=10))
    seed_test(lambda: env(city, calls=10))


@pytest.mark.parametrize("play", [play_gym, play_fleet])
@pytest.mark.parametrize(
    ("city", "policy", "options"),
    [
        (CITY, "nearest", {}),
        (CITY, "dmexclp", {}),
        (MIXED, "dmexclp", {}),
        (CITY, "compliance-table", {"ask": "idle"}),
        (CITY, "auction+street-table", {"ask": "idle", "posts": "shortlist"}),
    ],
)
def test_driven_by_a_built_in_rule_it_gives_the_responses_of_simulate(play, city, policy, options):
    expected = ambuswarm.simulate(city, policy=policy, calls=40, seed=3).calls
    run, total = play(city, 3, calls=40, policy=policy, **options)
    assert run.calls.equals(expected)
    assert total == pytest.approx(-expected["response_s"].sum() / 60)


@pytest.mark.parametrize("play", [play_gym, play_fleet])
def test_a_policy_acts_as_a_rule_as_it_did_in_its_environment(play):
    policy = Policy("greedy", reassign, as_rule(greedy, local=play is play_fleet, reach_s=200))
    run, _ = play(CITY, 1, greedy, calls=40, reach_s=200, policy="reassign")
    assert run.calls.equals(ambuswarm.simulate(CITY, policy=policy, calls=40, seed=1).calls)
    assert not run.calls.equals(ambuswarm.simulate(CITY, policy="reassign", calls=40, seed=1).calls)


def test_survival_is_rewarded_and_background_calls_are_not():
    street = line(11)
    background = structs.replace(call_at(street, "other", 9, 5000), is_scored=False)
    city = city_of(street, [0], [call_at(street, "call", 6, 100), background])
    assert play_gym(city, 0)[1] == pytest.approx(-6)
    assert play_gym(city, 0, reward="survival")[1] == pytest.approx(1 - 360 / 3600)


def test_an_observation_by_hand():
    city = city_of(line(11), [0, 10], stations=(0, 4, 10), demand={4: 1, 10: 1})
    observation, info = gym_env(replace(city, call_seed=0), calls=1, reach_s=300).reset(seed=0)
    drives, gains, taken = observation[:15].reshape(3, 5)
    assert (info["unit"], info["action_mask"].tolist()) == ("U00", [1, 1, 0, 1, 1])
    assert drives == pytest.approx([0, 240 / 840, 0.5, 0, 0])
    assert gains == pytest.approx([1 / 3, 1, 0, 1 / 3, 1 / 3])
    assert taken.tolist() == [0, 0, 1, 0, 0]
    assert observation[15:] == pytest.approx([180 / 210, 1 / 7, 1])


def test_only_the_controller_sees_a_far_unit():
    def first_observations(far_home):
        city = city_of(line(41), [*range(7), far_home], stations=(0, 20), demand={20: 1, 3: 1})
        fleet = env(city := replace(city, call_seed=0), calls=1, reach_s=9000)
        fleet.reset(seed=0)
        return fleet.observe("U00")["observation"], gym_env(city, calls=1).reset(seed=0)[0]

    (local, whole), (other_local, other_whole) = first_observations(20), first_observations(40)
    assert (local == other_local).all()
    assert (whole != other_whole).any()


def test_a_call_file_is_replayed_unless_calls_are_generated():
    city = replace(CITY, calls=CITY.source.draw(count=5, seed=9), call_seed=None)

    def times(seed, **options):
        return play_gym(city, seed, **options)[0].calls["received_s"].tolist()

    assert times(1) == times(2) == [round(call.received_s, 3) for call in city.calls]
    assert times(1, generate=True) != times(2, generate=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reward": "speed"}, "`reward` must be 'response' or 'survival'"),
        ({"posts": "all"}, "`posts` must be"),
        ({"reach_s": -1}, "`reach_s` must be"),
        ({"calls": 0}, "at least 1 call"),
        ({"policy": "swarm"}, "choose a centralised policy"),
        ({"policy": "compliance-table"}, "give ask='idle'"),
        ({"policy": "lloyd", "ask": "idle"}, "not among the `posts`"),
        *(({"choose": lambda *_, a=a: a}, "from 0 to 8") for a in (9, -1, 0.5, None, [1, 2])),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        play_gym(CITY, 0, **{"calls": 20} | options)


def test_the_benchmark_times_each_environment(tmp_path):
    scenario = town_scenario(tmp_path / "town")
    arguments = ["bench", "envs", str(scenario), "--out", str(tmp_path), "--calls", "5"]
    assert CliRunner().invoke(build_app(), arguments).exit_code == 0
    cases = json.loads((tmp_path / "envs.json").read_text())["cases"]
    assert [case["name"] for case in cases] == ["gym_env", "env"] * 2
    assert all(case["calls_per_cpu_s"] > 0 for case in cases)
