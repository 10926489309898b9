"""A made-up town whose service has known settings, and the log that it would have kept."""

import csv
from datetime import datetime, timedelta
from random import Random

import tomli_w

import ambuswarm
from support.osm import Extract, at

SIDE, BLOCK = 13, 6
STATIONS = [(1, 1), (10, 2), (6, 6), (2, 10), (11, 11), (6, 12)]
FLEET = [(f"U{'abcdefghi'[n]}", home, "", "") for n, home in enumerate([1, 2, 3, 3, 4, 5, 6, 1, 2])]
SERVICE = {
    "call_handling_s": {"mean": [70, 130, 130], "spread": 0.5},
    "turnout_s": {"mean": [50, 80, 80], "spread": 0.4},
    "road_turnout_s": {"mean": 20, "spread": 0.4},
    "on_scene_s": {"distribution": "gamma", "mean": 800, "sd": 300},
    "transport_share": [0.8, 0.6, 0.6],
    "handover_s": {"distribution": "gamma", "mean": 1000, "sd": 400},
}
DRIVING = {
    "response_speed": [1.25, 0.8, 0.8],
    "transport_speed": 0.7,
    "relocation_speed": 0.8,
    "start_up_s": [120, 150, 150],
    "spread": 0.2,
}


def _places(kind, corners):
    points = (at(BLOCK * x, BLOCK * y) for x, y in corners)
    return [{"name": f"{kind} {n}", "lat": a, "lon": b} for n, (a, b) in enumerate(points, 1)]


def write_town(folder):
    """A scenario with no settings, whose fleet has nothing to do with the log's."""
    town, steps = Extract(), range(0, SIDE * BLOCK, BLOCK)
    for line in steps:
        kind = "primary" if line % (4 * BLOCK) == 0 else "residential"
        town.road(*((line, step) for step in steps), highway=kind)
        town.road(*((step, line) for step in steps), highway=kind)
    (folder / "town.osm").write_text(town.xml())
    keys = {
        "name": "Town",
        "timezone": "Europe/Vaduz",
        "map": {"source": "town.osm"},
        "places": {
            "stations": _places("Station", STATIONS),
            "hospitals": _places("Hospital", [(3, 5), (10, 8)]),
        },
        "fleet": {"size": 3},
        "calls": {"per_day": 130, "count": 10, "priority_shares": [0.5, 0.5, 0]},
    }
    (folder / "scenario.toml").write_text(tomli_w.dumps(keys))
    return folder / "scenario.toml"


def write_log(scenario, path, *, calls, policy="nearest", fleet=None, seed=1, **changes):
    """Returns its rows. The units' names tell nothing of their stations."""
    fleet, fleet_file = fleet or FLEET, path.parent / "true-fleet.csv"
    rows = [f"{name},Station {home},{shifts},{kind}" for name, home, shifts, kind in fleet]
    fleet_file.write_text("\n".join(["unit,station,shifts,type", *rows]))
    keys = {"service": SERVICE, "driving": DRIVING, "fleet": {"file": fleet_file}}
    city = ambuswarm.load_scenario(scenario, keys | changes)
    ambuswarm.simulate(city, policy=policy, calls=calls, seed=seed).write_log(path)
    return read_rows(path)


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def write_rows(path, rows, without=()):
    with path.open("w", newline="", encoding="utf-8") as file:
        names = [name for name in rows[0] if name not in without]
        writer = csv.DictWriter(file, names, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)
    return path


def write_county_log(scenario, path, *, calls, seed=1, planned=0.65, unanswered=0.12, per_day=130):
    """Planned transports that were booked hours ahead, and emergencies with no arrival."""
    service = SERVICE | {"on_scene_s": [SERVICE["on_scene_s"]] * 2 + [1500]}
    shares = [(1 - planned) / 2] * 2 + [planned]
    true = path.with_name("true.toml")
    keys = {"extends": str(scenario), "calls": {"per_day": per_day, "priority_shares": shares}}
    true.write_text(tomli_w.dumps(keys))
    rows, random = write_log(true, path, calls=calls, seed=seed, service=service), Random(seed)
    for row in rows:
        row["work"] = "Planned transport" if row["priority"] == "3" else "Emergency"
        if row["priority"] == "3":
            row["time"] = (datetime.fromisoformat(row["time"]) - timedelta(hours=9)).isoformat()
        elif random.random() < unanswered:
            row |= dict.fromkeys(["arrived", "left_scene", "at_hospital", "hospital"], "")
    write_rows(path, rows, ("origin_lat", "origin_lon"))
    return rows
