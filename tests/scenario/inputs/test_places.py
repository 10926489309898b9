import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.core.region import Place
from ambuswarm.maps.load import load_map
from ambuswarm.scenario.inputs.fleet import read_fleet
from ambuswarm.scenario.inputs.places import read_places, read_survival_table, read_weights
from ambuswarm.scenario.tables.coordinates import RoadSnapper
from ambuswarm.scenario.tables.table import TableOptions
from support.tables import corner, town_osm, write

STATIONS = [Place("North", 47.1, 9.5, 0), Place("12", 47.1, 9.5, 1)]
HOUR_S = 3600


@pytest.fixture(scope="module")
def snapper(tmp_path_factory):
    return RoadSnapper(
        load_map(write(tmp_path_factory.mktemp("map") / "t.osm", town_osm())).graph, 500
    )


@pytest.fixture
def table(tmp_path):
    return lambda content: write(tmp_path / "table.csv", content)


@pytest.mark.parametrize(
    "content",
    [
        "name,lat,lon\nSüd,47.102,9.504\nNord,47.11,9.506\n",
        "stations,,,,\nindex,x,y,,name (of it)\n1,9.504,47.102,,Süd\n2,9.506,47.11,,Nord\n",
        '\ufeffUID,Site Name,Location\n1,Süd,"1 Road\n(47.102, 9.504)"\n2,Nord,"(47.11, 9.506)"\n',
        "Süd;47,102;9,504\nNord;47,11;9,506\n".encode("cp1252"),
        "name,lat,lon\n\x1b[31mSüd\x1b[0m,47°6'7.2\"N,9°30'14.4\"E\nNord,47.11 N,9.506 E\n",
    ],
)
def test_places_are_served_at_their_nearest_vertex(table, snapper, content):
    places, _ = read_places(table(content), snapper, kind="station")
    assert [place.name for place in places] == ["Süd", "Nord"]
    assert [snapper.graph.position(it.vertex) for it in places] == [corner(1, 2), corner(5, 3)]


def test_far_and_swapped_places_are_named_and_never_snapped(table, snapper):
    text = "name,lat,lon\nIn,47.1,9.5\nFar,47.2,9.5\nTurned,9.5,47.1\n"
    places, report = read_places(table(text), snapper, kind="station")
    assert [place.name for place in places] == ["In"]
    far, turned = report.skipped
    assert (far.line, turned.line) == (3, 4)
    assert "max_snap_m, 500 m" in far.reason
    assert far.value.startswith("9.6 km: Far")
    assert "swapped" in turned.reason


def test_names_are_made_distinct(table, snapper):
    text = "name,lat,lon\nA,47.1,9.5\nA,47.1,9.5\nA,47.11,9.5\n,47.1,9.51\n"
    places, _ = read_places(table(text), snapper, kind="hospital")
    assert [place.name for place in places] == ["A", "A (2)", "Hospital 3"]


@pytest.mark.parametrize(
    "text",
    [
        "lat,lon,weight\n47.1,9.5,1250\n47.11,9.5,37.5\n",
        'zone_id,lat,lon,pop_2016,area\n1,47.1,9.5,"1,250",3\n2,47.11,9.5,37.5,4\n',
        "lat;lon;Einwohner\n47,1;9,5;1.250\n47,11;9,5;37,5\n47,11;9,5;-3\n",
    ],
)
def test_weights(table, snapper, text):
    assert read_weights(table(text), snapper)[0].weights.tolist() == [1250, 37.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("lat,lon,weight\n47.1,9.5,0\n", "every weight on the map is 0"),
        ("lat,lon,men,women\n47.1,9.5,1,2\n", "no column for the weight"),
    ],
)
def test_unusable_weights(table, snapper, text, cause):
    with pytest.raises(InputError, match=cause):
        read_weights(table(text), snapper)


@pytest.mark.parametrize(
    "text",
    [
        "unit,station,shifts\nM1,north,07:00-12:00; 22-2\nM2,12,\n",
        "Call Sign;Base;Shift Start;Shift End\nM1;North;7 am;12 pm\nM1;North;2200;0200\nM2;12;;\n",
        'M1,North,"7-12, 10pm to 2am"\nM2,12,24h\n',
    ],
)
def test_fleet_with_shifts(table, text):
    fleet, _ = read_fleet(table(text), STATIONS)
    assert [(unit.id, unit.station.name, unit.shifts) for unit in fleet] == [
        ("M1", "North", ((7 * HOUR_S, 12 * HOUR_S), (22 * HOUR_S, 2 * HOUR_S))),
        ("M2", "12", ()),
    ]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("M1,Nort,", "line 3: there is no station 'Nort'.*Did you mean 'North'"),
        ("M1,,", "line 3: .*no station"),
        ("M0,North,", "listed twice"),
        ("Broker,North,", "broker's own name"),
        (",North,", "needs a name"),
        ("M1,North,days", "not a span of time"),
    ],
)
def test_any_fault_in_a_fleet_stops_the_reading(table, row, cause):
    with pytest.raises(InputError, match=cause):
        read_fleet(table(f"unit,station,shifts\nM0,North,\n{row}\n"), STATIONS)


@pytest.mark.parametrize(
    "text",
    ["seconds,chance\n0,0.5\n600,0.25\n", "Minutes;Survival\n10;25%\n0;50%\n", "0,0.5\n600,0.25\n"],
)
def test_survival_table(table, text):
    assert read_survival_table(table(text)) == ((0, 0.5), (600, 0.25))


def test_survival_may_not_rise(table):
    with pytest.raises(InputError, match="never rise, but does at 600 s"):
        read_survival_table(table("seconds,chance\n0,0.2\n600,0.25\n"))


@pytest.mark.realdata
@pytest.mark.parametrize(
    ("name", "where", "count", "first"),
    [
        ("edmonton-stations", [], 17, ("Spruce", 53.560819, -113.493309)),
        (
            "san-francisco-facilities",
            ["Facility Type=General Acute Care Hospital"],
            13,
            ("California Pacific Med Ctr-california East", 37.78740232, -122.4535495),
        ),
    ],
)
def test_real_place_lists(real_data, snapper, name, where, count, first):
    anywhere, path = RoadSnapper(snapper.graph, 2e7), real_data / "logs" / f"{name}.csv"
    places, _ = read_places(path, anywhere, kind="place", options=TableOptions(where=where))
    assert len(places) == count
    assert (places[0].name, places[0].lat, places[0].lon) == pytest.approx(first)
