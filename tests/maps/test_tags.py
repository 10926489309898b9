import pytest

from ambuswarm.core.graph import ROAD_CLASSES
from ambuswarm.maps.tags import read_road


def road(text):
    return read_road({"highway": "residential"} | dict(tag.split("=") for tag in text.split()))


@pytest.mark.parametrize(
    ("tags", "road_class"),
    [
        ("highway=motorway_link", "motorway"),
        ("highway=road", "unclassified"),
        ("highway=living_street", "living_street"),
        ("highway=service service=alley", "service"),
        ("highway=service service=emergency_access access=no", "service"),
        ("highway=service service=driveway emergency=yes", "service"),
        ("highway=busway", "other"),
        ("highway=pedestrian emergency=yes", "other"),
        ("highway=track emergency=designated", "other"),
        ("highway=cycleway motor_vehicle=emergency", "other"),
        ("access=destination", "residential"),
        ("access=no emergency=yes", "residential"),
        ("access=private ambulance=yes", "residential"),
        ("access=no motor_vehicle=yes", "residential"),
        ("access=no bus=designated", "residential"),
        ("motor_vehicle=agricultural;delivery", "residential"),
    ],
)
def test_drivable_ways(tags, road_class):
    assert ROAD_CLASSES[road(tags).road_class] == road_class


@pytest.mark.parametrize(
    "tags",
    [
        "highway=footway",
        "highway=pedestrian",
        "highway=track",
        "highway=construction",
        "highway=proposed emergency=yes",
        "highway=steps emergency=yes",
        "highway=platform bus=yes",
        "highway=service service=parking_aisle",
        "area=yes",
        "access=private",
        "access=No",
        "access=yes motor_vehicle=no",
        "vehicle=agricultural;forestry",
        "emergency=no",
        "emergency=yes ambulance=no",
        "oneway=reversible",
        "oneway=yes motor_vehicle:forward=no",
    ],
)
def test_closed_ways(tags):
    assert road(tags) is None


FORWARD, BACKWARD, BOTH = (True, False), (False, True), (True, True)


@pytest.mark.parametrize(
    ("tags", "directions"),
    [
        ("", BOTH),
        *((f"oneway={value}", FORWARD) for value in ("yes", "true", "1", "F")),
        *((f"oneway={value}", BACKWARD) for value in ("-1", "reverse", "T")),
        *((f"oneway={value}", BOTH) for value in ("no", "False", "alternating", "yes;no")),
        ("junction=roundabout", FORWARD),
        ("junction=circular", FORWARD),
        ("junction=circular oneway=no", BOTH),
        ("junction=roundabout oneway=-1", BACKWARD),
        ("highway=motorway", FORWARD),
        ("highway=motorway oneway=no", BOTH),
        ("highway=motorway_link", BOTH),
        ("oneway=yes oneway:bicycle=no", FORWARD),
        ("oneway=yes oneway:emergency=no", BOTH),
        ("oneway:motor_vehicle=yes", FORWARD),
        ("vehicle:backward=no", FORWARD),
        ("motor_vehicle:forward=no", BACKWARD),
        ("motor_vehicle:forward=no emergency=yes", BOTH),
    ],
)
def test_directions(tags, directions):
    found = road(tags)
    assert (found.forward, found.backward) == directions


def test_each_direction_has_its_own_limit():
    found = road("maxspeed=50 maxspeed:backward=30")
    assert (found.forward_kmh, found.backward_kmh, found.limit_unread) == (50, 30, False)
