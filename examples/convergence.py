"""How the service-centre iteration and an auction converge, and what they cost in messages.

python examples/convergence.py [SCENARIO]
"""

import sys

from matplotlib.figure import Figure

import ambuswarm


def main(city):
    # A burst of calls, which compete for units, gives the auctions something to settle.
    burst = city.source.draw(count=len(city.fleet) - 1, seed=0, load=50)
    run = ambuswarm.simulate(city, calls=burst, trace=True)

    figure = Figure(figsize=(12, 4.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    run.plot_convergence(axes=left)
    run.plot_auction(axes=right)
    figure.savefig("convergence.png")

    moves = run.steps.groupby("iteration")["step"].max()
    print(f"An iteration takes {moves.mean():.1f} moves on average, and {moves.max()} at most.")
    print(run.messages.groupby("kind")["sent"].sum().nlargest(6).to_string())
    print("The plots are in convergence.png.")
    return run


if __name__ == "__main__":
    main(ambuswarm.load_scenario(*sys.argv[1:2]))
