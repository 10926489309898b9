"""Deploying a small fleet as an operator would."""

import shutil
from dataclasses import replace

from ambuswarm.launch.cli import main
from ambuswarm.maps.store import save_map
from support.towns import grid


def town(seed=0):
    """Eight streets by eight. Vertex 8x + y is x blocks east and y blocks north."""
    graph = grid(8, seed, one_way_share=0)
    return replace(graph, lat=graph.lat + 10, lon=graph.lon + 20)


def write_scenario(folder, units, graph=None, more="", hospitals=()):
    """`units` maps each name to the vertex of its station."""
    graph = graph or town()
    folder.mkdir(exist_ok=True)
    save_map(graph, folder / "town.ambumap")

    def write(name, header, rows):
        (folder / name).write_text("\n".join([header, *rows, ""]), encoding="utf-8")

    def place(vertex):
        return "place {},{:.6f},{:.6f}".format(vertex, *graph.position(vertex))

    write("stations.csv", "name,lat,lon", map(place, sorted({*units.values(), 1})))
    write("hospitals.csv", "name,lat,lon", map(place, hospitals or [graph.vertex_count // 2 + 3]))
    write("fleet.csv", "unit,station", [f"{quote(u)},place {at}" for u, at in units.items()])
    (folder / "scenario.toml").write_text(
        'name = "Town"\n[map]\nsource = "town.ambumap"\n[fleet]\nfile = "fleet.csv"\n'
        f'[places]\nstations = "stations.csv"\nhospitals = "hospitals.csv"\n{more}'
    )
    return folder / "scenario.toml"


def quote(cell):
    return '"{}"'.format(cell.replace('"', '""'))


def run(*arguments):
    """The exit code of an `ambuswarm` command, run in this process."""
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as stop:
        return stop.code
    return 0


def deploy(scenario, hosts, *flags, real=()):
    """`hosts` maps names to addresses. Returns the fleet's folder."""
    table, out = scenario.parent / "hosts.csv", scenario.parent / "fleet"
    rows = [f"{quote(name)},{host},{'real' * (name in real)}" for name, host in hosts.items()]
    table.write_text("\n".join(["name,host,vehicle", *rows]), encoding="utf-8")
    assert run("deploy", scenario, "--hosts", table, "--out", out, *flags) == 0
    return out


def missing(*programs):
    """The reason to skip a test that runs these, if there is one."""
    absent = [program for program in programs if shutil.which(program) is None]
    return f"needs {', '.join(absent)} on the PATH" if absent else ""
