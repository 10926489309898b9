"""What a unit holds does not grow with the calls that it has seen."""

import gc
import random
from types import FunctionType, ModuleType

from ambuswarm.core.kernel.balls import BallCache
from ambuswarm.core.rules import Rules, Service
from ambuswarm.study.simulation.faults import Faults
from support.swarms import swarm_on
from support.towns import call_at, grid


def objects_held(agent):
    """All that the agent can reach, but for its cache of searches, which has a budget."""
    seen, stack = {}, [agent]
    while stack:
        thing = stack.pop()
        if id(thing) not in seen and not isinstance(thing, type | ModuleType | BallCache):
            seen[id(thing)] = thing
            is_function = isinstance(thing, FunctionType)
            stack += (thing.__closure__ or ()) if is_function else gc.get_referents(thing)
    return len(seen)


def test_a_unit_holds_no_more_after_thousands_of_calls_than_after_hundreds():
    graph, draw = grid(6), random.Random(1)
    rules = Rules(Service(on_scene_s=200))
    swarm = swarm_on(graph, [0, 5, 30, 35], rules=rules, faults=Faults(loss=0.02, duplicates=0.02))

    def held_after(count):
        start_s = swarm.network.now_s
        times_s = sorted(draw.uniform(start_s, start_s + 200 * count) for _ in range(count))
        swarm.serve(
            [
                call_at(graph, f"at {time_s}", draw.randrange(36), time_s, draw.randint(1, 3), 200)
                for time_s in times_s
            ]
        )
        swarm.run_for(7200)
        return max(map(objects_held, swarm.agents.values()))

    early = held_after(500)
    # One object kept for each of a unit's own calls would add 375.
    assert held_after(1500) < early + 150
