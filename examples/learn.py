"""A policy that learns where a freed unit should wait, by the cross-entropy method.

    python examples/learn.py [SCENARIO]

It needs the extra `rl`. The policy scores each action by three weights, one for each feature.
"""

import sys
from functools import partial

import numpy as np

import ambuswarm
from ambuswarm.study.envs import as_rule, gym_env
from ambuswarm.study.policies import Policy, nearest_idle


def choose(weights, observation, mask):
    features = observation[: 3 * len(mask)].reshape(3, -1)
    return np.where(mask, weights @ features, -np.inf).argmax()


def play(env, weights, seed):
    (observation, info), total, is_over = env.reset(seed=seed), 0.0, False
    while not is_over:
        action = choose(weights, observation, info["action_mask"])
        observation, reward, is_over, _, info = env.step(action)
        total += reward
    return total


def main(city, calls=300, generations=6, **options):
    env, random = gym_env(city, calls=calls, generate=True), np.random.default_rng(0)
    mean, spread = np.zeros(3), np.ones(3)
    for generation in range(generations):
        tried = random.normal(mean, spread, (12, 3))
        # All meet the same calls, which are not those of the comparison below.
        totals = np.array([play(env, weights, seed=10**6 + generation) for weights in tried])
        best = tried[totals.argsort()[-4:]]
        mean, spread = best.mean(axis=0), best.std(axis=0) + 0.1
        print(f"Generation {generation}: mean response {-60 * totals.mean() / calls:.0f} s")

    learnt = Policy("learnt", nearest_idle, as_rule(partial(choose, mean)))
    policies = [learnt, "nearest", "nearest+dmexclp"]
    comparison = ambuswarm.compare(city, policies=policies, calls=calls, **options)
    print("The report is", comparison.write("learnt"))
    return learnt


if __name__ == "__main__":
    main(ambuswarm.load_scenario(*sys.argv[1:2]))
