"""A small town as an OpenStreetMap file, and tables to go with it."""

from datetime import datetime, timedelta

import pytest

from ambuswarm.launch.cli import main
from ambuswarm.study.cities import open_city

SIDE = 8
STEP = 0.002
SOUTH, WEST = 47.1, 9.5


def corner(row, column):
    return round(SOUTH + row * STEP, 6), round(WEST + column * STEP, 6)


def town_osm(*, tagged=True):
    """A grid of two-way streets, of which the southernmost is primary."""
    ids = [[1 + row * SIDE + column for column in range(SIDE)] for row in range(SIDE)]
    lines = [
        '<node id="{}" lat="{}" lon="{}"/>'.format(ids[row][column], *corner(row, column))
        for row in range(SIDE)
        for column in range(SIDE)
    ]
    sites = [
        ("amenity", "hospital", "Town Hospital", corner(3, 3)),
        ("amenity", "hospital", "Island Clinic", corner(60, 3)),
        ("emergency", "ambulance_station", "North Base", corner(6, 2)),
    ]
    for number, (key, value, name, (lat, lon)) in enumerate(sites if tagged else [], 100):
        tags = f'<tag k="{key}" v="{value}"/><tag k="name" v="{name}"/>'
        lines.append(f'<node id="{number}" lat="{lat}" lon="{lon}">{tags}</node>')
    for number, street in enumerate([*ids, *zip(*ids, strict=True)], 1):
        nodes = "".join(f'<nd ref="{node}"/>' for node in street)
        kind = "primary" if number == 1 else "residential"
        lines.append(f'<way id="{number}">{nodes}<tag k="highway" v="{kind}"/></way>')
    return "\n".join(['<?xml version="1.0"?>', '<osm version="0.6">', *lines, "</osm>", ""])


def write(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def log_text(count, *, gap_minutes=60, at=lambda number: (number % SIDE, number // 3 % SIDE)):
    """A clean call file that starts on a Monday."""
    rows = [
        "c{},{:%Y-%m-%dT%H:%M:%S},{},{},{}\n".format(
            number,
            datetime(2024, 5, 6) + timedelta(minutes=number * gap_minutes),
            *corner(*at(number)),
            1 + number % 2,
        )
        for number in range(count)
    ]
    return "id,time,lat,lon,priority\n" + "".join(rows)


def town_city(folder, keys="", *, tagged=True, **tables):
    """Writes each table as NAME.csv, and opens a scenario of `keys` on the town."""
    write(folder / "town.osm", town_osm(tagged=tagged))
    for name, text in tables.items():
        write(folder / f"{name}.csv", text)
    return open_city(write(folder / "scenario.toml", f'{keys}\n[map]\nsource = "town.osm"\n'))


def command(capsys, *arguments):
    """Runs `ambuswarm` in this process, and returns its status, output and messages."""
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    return stop.value.code, *capsys.readouterr()
