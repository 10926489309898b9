from ambuswarm.maps.load import load_map
from ambuswarm.maps.store import Facility
from support.osm import at, block


def hospital_names(town, folder):
    return [site.name for site in load_map(town.write(folder)).hospitals]


def test_nodes_areas_and_relations_are_all_found(tmp_path):
    town = block()
    town.node((0, 5), healthcare="hospital", name="Node")
    town.area(10, 0, side=2, amenity="hospital", name="Area")
    tags = {"type": "multipolygon", "amenity": "hospital", "name": "Relation"}
    town.relations.append(([town.area(20, 0, side=2)], tags))
    town.node((1, 1), emergency="ambulance_station", operator="Red Cross")
    town.node((2, 9), amenity="clinic", name="Clinic")
    compiled = load_map(town.write(tmp_path))
    assert compiled.hospitals == (
        Facility("Area", *at(11, 1)),
        Facility("Node", *at(0, 5)),
        Facility("Relation", *at(21, 1)),
    )
    assert compiled.stations == (Facility("Red Cross", *at(1, 1)),)


def test_a_campus_with_its_buildings_and_entrances_is_one_site(tmp_path):
    town = block()
    town.area(0, 5, side=6, amenity="hospital", name="General")
    town.area(1, 6, amenity="hospital", building="yes")
    town.node((5, 10), amenity="hospital", name="Back entrance")
    town.node((3, 14), amenity="hospital", name="GENERAL")
    town.node((9, 8), amenity="hospital", name="Children's")
    assert hospital_names(town, tmp_path) == ["Children's", "General"]


def test_a_hospital_without_emergency_care_is_taken_only_if_there_is_no_other(tmp_path):
    town = block()
    town.node((0, 1), amenity="hospital", name="Rehabilitation", emergency="no")
    assert hospital_names(town, tmp_path) == ["Rehabilitation"]
    town.node((9, 9), amenity="hospital", name="General")
    assert hospital_names(town, tmp_path) == ["General"]


def test_distant_sites_of_one_name_are_told_apart(tmp_path):
    town = block()
    town.node((0, 1), amenity="hospital")
    town.node((0, 9), amenity="hospital")
    names = ["Hospital (47.0010, 9.0000)", "Hospital (47.0090, 9.0000)"]
    assert hospital_names(town, tmp_path) == names


def test_a_name_is_one_line_with_no_control_characters(tmp_path):
    town = block()
    town.node((0, 1), amenity="hospital", name="Santa\n María\x9b")
    assert hospital_names(town, tmp_path) == ["Santa María"]


def test_a_site_on_another_island_is_left_out_and_one_behind_a_gate_is_not(tmp_path):
    town = block().road((40, 0), (41, 0)).road((0, 6), (1, 6))
    town.node((40, 1), amenity="hospital", name="Island")
    town.node((41, 1), emergency="ambulance_station", name="Harbour")
    town.node((0, 7), amenity="hospital", name="Gated")
    compiled = load_map(town.write(tmp_path))
    assert ([site.name for site in compiled.hospitals], compiled.stations) == (["Gated"], ())
    assert compiled.report.notes()[-1].endswith("lead there: Island; Harbour.")
