from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ambuswarm.maps import SAMPLE_STREETS
from ambuswarm.maps.load import load_map
from ambuswarm.maps.place_search import PlaceSearch
from support.osm import Extract, at


@pytest.fixture(scope="module")
def search(tmp_path_factory):
    town = Extract().road((-1, 0), (0, 0), (1, 0), (2, 0), (3, 0), name="Érable Street")
    town.road((0, 0), (0, 2), name="Ħal Għaxaq Road").road((3, 0), (3, 2), name="104 Avenue")
    town.road((2, 0), (2, 2), name="105 Avenue").road((0, 2), (2, 2), name="O'Higgins Boulevard")
    town.road((2, 2), (3, 2), name="3rd Street").road((3, 0), (40, 0))
    town.road((0, 2), (0, 3)).road((3, 2), (3, 3)).road((2, 2), (2, 3))
    town.road((1, 4), (2, 4), name="Pier Road").road((2, 4), (2, 3), name="Quay Road")
    town.road((0, 3), (2, 3), name="Mill Road").road((2, 3), (3, 3), name="Weir Road")
    town.road((-1, 0), (-1, -1), name="Church Lane", ref="B 7").road(
        (40, 0), (40, 1), name="Church Lane"
    )
    town.node((-1, 1), place="village", name="Westby")
    town.node((41, 1), place="village", name="Easton")
    town.node((1, 0.1), **{"addr:street": "Érable Street", "addr:housenumber": "12"})
    town.node((2, 0.1), **{"addr:street": "Érable Street", "addr:housenumber": "120"})
    town.node((3.1, 1), **{"addr:street": "104 Avenue", "addr:housenumber": "105"})
    town.node((1, 1), amenity="school", name="Érable School")
    town.node((1, -0.1), highway="bus_stop", name="Érable Street")
    compiled = load_map(town.write(tmp_path_factory.mktemp("town")))
    return PlaceSearch(compiled.graph, compiled.names)


@pytest.fixture(scope="module")
def sample_search():
    compiled = load_map(SAMPLE_STREETS)
    return PlaceSearch(compiled.graph, compiled.names)


@pytest.mark.parametrize(
    ("typed", "name", "kind", "spot"),
    [
        ("ERABLE st", "Érable Street", "street", None),
        ("earble stret", "Érable Street", "street", None),
        ("hal ghaxaq rd", "Ħal Għaxaq Road", "street", None),
        ("ohiggins blvd", "O'Higgins Boulevard", "street", None),
        ("3 st", "3rd Street", "street", None),
        ("105 av", "105 Avenue", "street", None),
        ("erabel school", "Érable School", "school", (1, 1)),
        ("12 erabl st", "12 Érable Street", "address", (1, 0.1)),
        ("Erable Street, 120", "120 Érable Street", "address", (2, 0.1)),
        ("105 104 ave", "105 104 Avenue", "address", (3.1, 1)),
        ("erable & ghaxak", "Érable Street & Ħal Għaxaq Road", "junction", (0, 0)),
        ("104 av and erable", "104 Avenue & Érable Street", "junction", (3, 0)),
        ("105 ave/o higins", "105 Avenue & O'Higgins Boulevard", "junction", (2, 2)),
        ("erable 104 ave", "Érable Street & 104 Avenue", "junction", (3, 0)),
        ("erable & ghaxaq, flat 3", "Érable Street & Ħal Għaxaq Road", "junction", (0, 0)),
        ("{}, {}".format(*at(1, 1)), "{}, {}".format(*at(1, 1)), "position", (1, 1)),
    ],
)
def test_the_best_match_comes_first(search, typed, name, kind, spot):
    best = search.find(typed)[0]
    assert (best.name, best.kind) == (name, kind)
    if spot:
        assert ((best.lat, best.lon), best.caveat) == (pytest.approx(at(*spot)), "")


def test_a_guess_says_that_it_is_one(search):
    near, far = search.find("14 erable street")[0], search.find("900 erable street")[0]
    assert (near.name, (near.lat, near.lon)) == ("14 Érable Street", pytest.approx(at(1, 0.1)))
    assert near.caveat == "The map lacks number 14. This is number 12."
    assert "another name" in search.find("pier & weir")[0].caveat  # one edge, with Quay Road
    assert (far.kind, far.caveat[:25]) == ("street", "The map lacks number 900.")


def test_namesakes_are_told_apart_by_their_district(search):
    assert {match.near for match in search.find("church lane")} == {"Westby", "Easton"}
    for district in ["Westby", "Easton"]:
        assert search.find(f"church lane, {district[:-1]}")[0].near == district


def test_streets_that_do_not_cross_make_no_junction(search):
    for typed in ["church lane & b 7", "104 avenue & ghaxaq"]:
        kinds = {match.kind for match in search.find(typed)}
        assert ("street" in kinds, "junction" in kinds) == (True, False)
        assert search.find(typed)[0].caveat.startswith("This is not a junction.")
    assert search.find("zebra") == search.find(" ") == search.find("91.0, 0.0") == []


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.text(max_size=30) | st.text("12²٣ &,.erabl(*", max_size=30))
def test_any_text_is_answered(search, typed):
    assert len(search.find(typed, limit=3)) <= 3


def test_real_streets_are_found_despite_a_slip():
    compiled, random = load_map(SAMPLE_STREETS), Random(0)
    search = PlaceSearch(compiled.graph, compiled.names)
    wordy = [name for name in compiled.names.streets if len(max(name.split(), key=len)) > 5]
    found = 0
    for name in random.sample(wordy, 100):
        word = max(name.split(), key=len)
        i = random.randrange(len(word) - 1)
        slipped = word[:i] + random.choice(["", "k", word[i + 1] + word[i]]) + word[i + 1 :]
        matches = search.find(name.replace(word, slipped), limit=3)
        found += name.casefold() in [match.name.casefold() for match in matches]
    assert found >= 95


@pytest.mark.parametrize(
    "typed",
    [
        "balmaceda amunategui",
        "balmaceda, amunategui",
        "av balmaseda amunategui",
        "corner of balmaceda and amunategui",
        "at the corner of balmaceda and amunategui",
        "esquina de balmaceda con amunategui",
    ],
)
def test_a_junction_is_found_as_people_say_it(sample_search, typed):
    best, plain = sample_search.find(typed)[0], sample_search.find("balmaceda & amunategui")[0]
    assert (best.kind, best.lat, best.lon) == ("junction", plain.lat, plain.lon)
