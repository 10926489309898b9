import math

import pytest
from osmnx.routing import _IMPLICIT_MAXSPEEDS

from ambuswarm.core.errors import InputError
from ambuswarm.maps.speeds import checked_speeds, parse_maxspeed


@pytest.mark.parametrize(
    ("text", "kmh"),
    [
        ("50", 50),
        ("50 km/h", 50),
        ("7,5", 7.5),
        ("30 mph", 48.28),
        ("30MPH", 48.28),
        ("10 knots", 18.52),
        ("50;80", 65),
        ("80; 50", 65),
        ("70|100", 85),
        ("70||none", 70),
        ("RO:urban", 50),
        ("DE:zone:30", 30),
        ("DE:30", 30),
        ("GB:zone20", 32.19),
        ("GB:nsl_dual", 112.65),
        ("walk", 7),
        ("none", 0),
        ("signals", 0),
    ],
)
def test_limits(text, kmh):
    assert parse_maxspeed(text) == pytest.approx(kmh, abs=0.01)


@pytest.mark.parametrize("text", ["fast", "0", "-30", "5000", "nan", "inf", "XX:unknown"])
def test_unreadable_limits(text):
    assert parse_maxspeed(text) is None


def test_zones_agree_with_osmnx_except_where_it_departs_from_the_law():
    differing = {
        zone: parse_maxspeed(zone)
        for zone, kmh in _IMPLICIT_MAXSPEEDS.items()
        if parse_maxspeed(zone) != pytest.approx(kmh, abs=0.01)
    }
    # German motorways have no limit, and 130 is the advised speed.
    legal = {"DE:living_street": 7, "DE:rural": 100, "DE:motorway": 130, "FR:motorway": 130}
    assert differing.items() <= legal.items()


@pytest.mark.parametrize(
    ("speeds", "message"),
    [
        ({"primry": 50}, "Did you mean 'primary'"),
        ({"trunk_link": 50}, "set 'trunk'"),
        ({"sky": 50}, "The classes are motorway"),
        ({"primary": 0}, "give 1 to 300 km/h"),
        ({"primary": math.nan}, "give 1 to 300 km/h"),
    ],
)
def test_bad_class_speeds(speeds, message):
    with pytest.raises(InputError, match=message):
        checked_speeds(speeds)
