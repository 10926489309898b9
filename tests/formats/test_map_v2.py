from pathlib import Path

from ambuswarm.maps.names import NamedPoint
from ambuswarm.maps.store import Facility, open_map

EXAMPLE = Path(__file__).parent / "map-v2" / "town.ambumap"


def test_a_version_2_map_opens_whole():
    compiled = open_map(EXAMPLE)
    names = compiled.names
    assert compiled.graph.travel_ms.tolist() == [18_200, 26_687, 18_200, 26_687]
    assert compiled.hospitals == (Facility("Général", 47.001, 9.001),)
    assert compiled.vehicle == {"height_m": 2.7, "width_m": 2, "length_m": 6, "weight_t": 3.5}
    assert (compiled.report.tight_ways, compiled.report.air_bases) == (1, ("Air Rescue",))
    assert names.streets == ("B 7", "High Street", "Rue Étroite")
    assert names.edges_of("B 7").tolist() == names.edges_of("High Street").tolist() == [0, 2]
    assert names.addresses == (NamedPoint("High Street", "address", 47.001, 9.001, "12"),)
    assert NamedPoint("Général", "hospital", 47.001, 9.001) in names.places
