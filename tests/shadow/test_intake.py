import gzip
import json
from datetime import datetime
from itertools import pairwise
from random import Random

import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.core.timetable import Timetable
from ambuswarm.shadow.feed import PositionEvent, Unreadable, parse_event, read_feed
from ambuswarm.shadow.findings import ShadowFindings
from ambuswarm.shadow.names import Names
from support.feeds import AT_HOME, call, position, status, street_town


def test_each_kind_of_untidiness_is_counted(shadowing):
    shadow = shadowing()
    receipt = shadow.give(
        *AT_HOME,
        position(0, "A", 0),
        position(200, "A", 0),
        position(190, "A", 0),
        position(20, "B", 10),
        position(200, "Z", 0),
        position(200, "C", 5000),
        call(200, "far", 50),
        call(200, "c1", 3, priority="Echo"),
        status(200, "A", "lunch"),
        status(200, "B", "dispatched", "never"),
        position(0, "A", 0) | {"time": "0001-01-01T00:00:00"},
        {"type": "position"},
    )
    assert (receipt.accepted, receipt.rejected) == (9, 6)
    assert receipt.problems[0] == "Event 8: The scenario has no unit 'Z'."
    assert ShadowFindings.of(shadow.watch.facts).counts == {
        "stored": 8,
        "off_map": 2,
        **dict.fromkeys(
            ["repeated", "out_of_order", "late", "long_gap", "wrong_time", "unreadable"], 1
        ),
        **{f"unknown_{what}": 1 for what in ("unit", "status", "priority", "call")},
    }


@pytest.mark.parametrize(
    "change",
    [
        {"time": "soon"},
        {"time": 1704096000},
        {"lat": 91},
        {"lat": "NaN"},
        {"lon": None},
        {"unit": ["A"]},
        {"unit": "x" * 1000},
        {"type": "weather"},
    ],
)
def test_a_bad_event_is_unreadable(change):
    assert isinstance(parse_event(position(0, "A", 0) | change), Unreadable)


@pytest.mark.parametrize("seed", range(3))
def test_gaps_between_positions_are_counted_whatever_their_order(shadowing, seed):
    times_s = Random(seed).sample(range(5000), 50)
    shadow = shadowing()
    shadow.give(*(position(time_s, "A", 0) for time_s in times_s))
    gaps = sum(later - earlier > 120 for earlier, later in pairwise(sorted(times_s)))
    assert shadow.store.counts()["long_gap"] == gaps > 0


def test_numbers_may_be_text_and_names_may_be_numbers():
    keys = {"type": "position", "time": "2024-01-01 08:00", "unit": 12, "lat": "1.5", "lon": 2}
    assert parse_event(keys | {"more": 1}) == PositionEvent(datetime(2024, 1, 1, 8), "12", 1.5, 2)


def test_times_are_local_unless_they_have_an_offset_even_in_the_repeated_hour(shadowing):
    shadow = shadowing(street_town(timetable=Timetable(timezone="Europe/Lisbon")))
    times = ["00:50", "01:10", "01:50", "01:10", "01:20Z", "02:00"]
    shadow.give(*(position(0, "A", 0) | {"time": f"2024-10-27T{it}"} for it in times))
    midnight_s = datetime.fromisoformat("2024-10-27T00:00Z").timestamp()
    minutes = [(it.time_s - midnight_s) / 60 for it in shadow.store.positions("A", 2e9, 9)]
    assert minutes[::-1] == [-10, 10, 50, 70, 80, 120]


@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda text: text.encode("utf-16"),
        lambda text: gzip.compress(text.encode("utf-8-sig")),
    ],
)
def test_a_file_is_read_past_its_bad_lines(tmp_path, encode):
    good = json.dumps(position(0, "Ä", 0), ensure_ascii=False)
    lines = [good, "", "{broken", "x" * 200_000, '{"a":' * 5000, f"[{good},", good[:20]]
    (tmp_path / "feed").write_bytes(encode("\r\n".join(lines)))
    read = [
        it.why[:6] if isinstance(it, Unreadable) else it.unit for it in read_feed(tmp_path / "feed")
    ]
    assert read == ["Ä", "Line 3", "Line 4", "Line 5", "Ä", "Line 7"]


def test_a_names_file_maps_units_statuses_and_priorities(shadowing, tmp_path):
    names = tmp_path / "names.toml"
    names.write_text(
        '[units]\n"Medic 2" = "B"\n3561 = "B"\nE1 = "ignore"\n'
        '[statuses]\n4 = "dispatched"\nMEAL = "ignore"\n[priorities]\nAlpha = 3\n'
    )
    shadow = shadowing(names=names)
    shadow.give(position(0, 3561, 7), position(0, "E1", 8), call(10, "c", 8, priority="ALPHA"))
    shadow.give(status(20, "medic  2", 4, "c"), status(30, "b", "Meal"))
    assert shadow.choices() == {"c": ("B", 60, "B", 60)}
    assert shadow.store.advice()[0].priority == 3
    assert shadow.store.counts() == {"stored": 3, "ignored": 2}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[units]\nM1 = 'Q'", "'M1' cannot be 'Q'. Choose from 'A'"),
        ("[statuses]\nD = 'dispached'", "Did you mean 'dispatched'"),
        ("[units]\n10.0.0.1 = 'A'", "has dots in quotes"),
        ("[unit]\nM1 = 'A'", "'unit' is not one of its tables"),
        ("M1,A", "not valid TOML"),
    ],
)
def test_a_bad_names_file_is_refused(tmp_path, text, message):
    (tmp_path / "names.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        Names(street_town().fleet, tmp_path / "names.toml")
