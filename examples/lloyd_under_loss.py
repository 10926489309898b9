"""A distributed Lloyd rule against the built-in one, as more messages are lost.

python examples/lloyd_under_loss.py [SCENARIO]
"""

import sys

import numpy as np

import ambuswarm


def lloyd(view):
    """Go to the post that is nearest to the centre of mass of the unit's own cell."""
    points, shares, _ = view.cell
    if not (len(points) and view.posts):
        return view.post
    centre_m = np.average(view.xy_m(points), axis=0, weights=shares)
    return view.posts[np.linalg.norm(view.xy_m(view.posts) - centre_m, axis=1).argmin()]


def main(city, losses=(0, 0.1, 0.3), calls=100, replications=4, **options):
    comparison = ambuswarm.compare(
        city,
        policies=[ambuswarm.swarm_with(lloyd), "swarm"],
        baseline="swarm",
        losses=losses,
        calls=calls,
        warm_up_calls=calls // 10,
        replications=replications,
        **options,
    )
    for loss in losses:
        for policy in ("swarm", "swarm+lloyd"):
            mean_s, low_s, high_s = comparison.at(loss=loss).mean(policy)[:3]
            print(f"{loss:4.0%} lost, {policy:12} {mean_s:.0f} s ({low_s:.0f} to {high_s:.0f})")
    print("The report is", comparison.write("lloyd-under-loss"))
    return comparison


if __name__ == "__main__":
    main(ambuswarm.load_scenario(*sys.argv[1:2]))
