import json
from urllib.parse import parse_qsl

import pytest

from ambuswarm.agents.vehicle.fixes import Fix
from ambuswarm.agents.vehicle.osmand import read_body, read_parameters


def read(query):
    return read_parameters(dict(parse_qsl(query, keep_blank_values=True)))


@pytest.mark.parametrize(
    ("query", "fixes"),
    [
        ("id=7&lat=1.5&lon=-2.5&hdop=900&batt=50&speed=", [Fix(1.5, -2.5)]),
        ("deviceid=7&location=1.5,-2.5&heading=90", [Fix(1.5, -2.5, 90)]),
        ("id=7&lat=1&lon=2&speed=3600&bearing=270&accuracy=12", [Fix(1, 2, 270, 1852, 12)]),
        ("id=7&lat=1&lon=2&speed=-1&bearing=-1&accuracy=nan", [Fix(1, 2)]),
        ("id=7&lat=1&lon=2&mock=true", [Fix(1, 2, is_simulated=True)]),
        ("id=7&lat=1&lon=2&valid=0", []),
        ("id=7&batt=50", []),
    ],
)
def test_parameters(query, fixes):
    assert read(query) == ("7", fixes)


@pytest.mark.parametrize(
    "timestamp",
    [
        "1000000000",
        "1000000000000",
        "2001-09-09T01:46:40Z",
        "2001-09-09T03:46:40%2B02:00",
        "2001-09-09T03:46:40+02:00",
        "2001-09-09 01:46:40",
    ],
)
def test_every_form_of_a_time(timestamp):
    assert read(f"id=7&lat=1&lon=2&timestamp={timestamp}").fixes[0].unix_s == 1e9


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("lat=1", "go together"),
        ("lat={0}&lon={1}", "`lat` must be a number"),
        ("lat=nan&lon=2", "out of range"),
        ("lat=1&lon=181", "out of range"),
        ("lat=1&lon=2&timestamp=inf", "timestamp"),
        ("lat=1&lon=2&timestamp=noon:ish", "timestamp"),
    ],
)
def test_a_malformed_report_names_its_fault(query, cause):
    with pytest.raises(ValueError, match=cause):
        read(query)


def test_json_has_its_speed_in_metres_a_second_and_a_batch_is_put_in_order():
    coords = {"latitude": 1, "longitude": 2, "accuracy": 9, "speed": 10, "heading": -1}
    late = {"timestamp": "2001-09-09T01:46:50.000Z", "coords": coords, "battery": {"level": 1}}
    early = late | {"timestamp": "2001-09-09T01:46:40.000Z"}
    fixes = [Fix(1, 2, None, 10, 9, 1e9), Fix(1, 2, None, 10, 9, 1e9 + 10)]
    for location, expected in [(early, fixes[:1]), ([late, {"event": "sos"}, early], fixes)]:
        body = json.dumps({"device_id": "7", "location": location})
        assert read_body(body.encode()) == ("7", expected)
    for body in (b"", b"[]", b"\xff", b'{"device_id": "7"}'):
        with pytest.raises(ValueError, match=r"(?i)json|truncated|object"):
            read_body(body)
