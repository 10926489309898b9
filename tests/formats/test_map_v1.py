from pathlib import Path

from ambuswarm.maps.load import load_map
from ambuswarm.maps.store import BuildReport, Facility, open_map

EXAMPLE = Path(__file__).parent / "map-v1" / "town.ambumap"


def test_a_version_1_map_opens_whole():
    compiled = open_map(EXAMPLE)
    graph = compiled.graph
    assert graph.content_hash == "40c5ed6450b14b2b095e3c5d77a54f835ca0fd57a9c254271e89c614409be909"
    assert graph.travel_ms.tolist() == [20_015, 20_015, 33_260, 33_260]
    assert compiled.hospitals == (Facility("Général", 47.001, 9.001),)
    assert compiled.stations == (Facility("Depot", 47.002, 9.0),)
    assert compiled.credit == "© OpenStreetMap contributors, ODbL"
    assert compiled.report == BuildReport(
        ways=3, road_km=0.703, unreachable_km=0.111, unreachable_sites=("Island",)
    )


def test_a_version_1_map_can_be_timed_anew():
    graph = load_map(EXAMPLE, use_maxspeed=False).graph
    assert graph.travel_ms.tolist() == [24_018, 24_018, 33_260, 33_260]


def test_a_version_1_map_has_no_names():
    names = open_map(EXAMPLE).names
    assert (names.streets, names.street_of(0), names.describe(0)) == ((), "", "")
