"""Kills a unit of the sample swarm, and at once posts 14 calls within 5 km of one another.

`PYTHONPATH=tests python tests/launch/measure_burst.py SEED...`. Each seed takes about 80 s.
"""

import csv
import math
import os
import random
import signal
import sys
import time
from collections import defaultdict
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory

from ambuswarm.maps import SAMPLE_SCENARIO
from support.processes import running_swarm

PRIORITIES = [1, 2, 3] * 4 + [1, 2]
RADIUS_KM = 2.5
SETTLE_S, WATCH_S = 10, 60


def read_rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def district(draw):
    """Inhabited places round one of them."""
    rows = read_rows(SAMPLE_SCENARIO.parent / "population.csv")
    places = [(float(row["lat"]), float(row["lon"])) for row in rows]
    centre = draw.choice(places)
    near = [place for place in places if 111.2 * math.dist(place, centre) <= RADIUS_KM]
    return centre, draw.choices(near, k=len(PRIORITIES))


def burst(seed, folder):
    """The unit that dies is the one nearest to the calls. The supervisor starts it again."""
    draw = random.Random(seed)
    centre, places = district(draw)
    priorities = draw.sample(PRIORITIES, len(PRIORITIES))
    scenario = folder / "burst.toml"  # call handling would spread the burst out
    scenario.write_text('extends = "sample"\nservice.call_handling_s = 0\n')
    with running_swarm(folder, scenario, "--calls", 0, "--speed", 1) as swarm:
        time.sleep(SETTLE_S)
        units = swarm.get("/api/units")
        victim = min(units, key=lambda unit: math.dist(centre, (unit["lat"], unit["lon"])))
        load = os.getloadavg()[0]
        os.kill(swarm.pids[victim["id"]], signal.SIGKILL)
        for index, ((lat, lon), priority) in enumerate(zip(places, priorities, strict=True)):
            call = {"id": f"b{index}", "lat": lat, "lon": lon, "priority": priority}
            swarm.ask("POST", "/api/calls", call)
        time.sleep(WATCH_S)
    return load, read_rows(swarm.out / "calls.csv"), read_rows(swarm.out / "tracks.csv")


def describe(load, calls, tracks):
    priority_of = {call["id"]: int(call["priority"]) for call in calls}
    received_s = {call["id"]: float(call["received_s"]) for call in calls}
    given, ordered_s = defaultdict(list), {}
    for point in sorted(tracks, key=lambda point: float(point["time_s"])):
        if point["state"] == "responding" and given[point["unit"]][-1:] != [point["call"]]:
            given[point["unit"]].append(point["call"])
            ordered_s.setdefault(point["call"], float(point["time_s"]))
    urgent = [call for call, priority in priority_of.items() if priority == 1]
    wait_s = max(ordered_s.get(call, math.inf) - received_s[call] for call in urgent)
    orders = [[priority_of[call] for call in sequence] for sequence in given.values()]
    changes = max(sum(new >= old for old, new in pairwise(sequence)) for sequence in orders)
    return (
        f"load {load:.1f}; posted in {max(received_s.values()) - min(received_s.values()):.2f} s; "
        f"longest urgent wait {wait_s:.2f} s; each unit's orders, by priority, {orders}; "
        f"most changes for a call that is no more urgent: {changes}"
    )


if __name__ == "__main__":
    for seed in map(int, sys.argv[1:]):
        with TemporaryDirectory() as folder:
            print(f"seed {seed}:", describe(*burst(seed, Path(folder))), flush=True)
