"""The layouts are those of Trimble's manuals and of NMEA 0183. The values are worked by hand."""

import random
from datetime import UTC, datetime
from functools import reduce
from operator import xor

import msgspec
import pytest

from ambuswarm.shadow.feed import FeedEvent, PositionEvent
from ambuswarm.shadow.sources.sentences import read_datagram

NOW = datetime(2024, 3, 1, 0, 10, tzinfo=UTC)
SENDER = "127.0.0.9"


def nmea(body):
    return f"${body}*{reduce(xor, body.encode()):02X}"


def taip(body, star="*"):
    return f">{body};*{reduce(xor, f'>{body};{star}'.encode()):02X}<"


RMC_BODY = "GPRMC,000930.00,A,5332.4000,N,11329.4000,W,36.0,271.5,010324,,,A"
GGA_BODY = "GNGGA,000930.00,5332.4000,N,11329.4000,W,1,09,0.9,668.0,M,,M,,"
PV_BODY = "RPV00570+5354000-1134900004527112"
LN_BODY = "RLN00570250+535400000-1134900000+000219200450+000027150207000800000000000012"
RMC, GGA, PV = nmea(RMC_BODY), nmea(GGA_BODY), taip(PV_BODY)


def read(text, now=NOW):
    return read_datagram(text.encode(), SENDER, now)


@pytest.mark.parametrize(
    ("text", "speed_m_per_s", "course_deg"),
    [
        (RMC, 18.52, 271.5),
        (f"${RMC_BODY}", 18.52, 271.5),
        (nmea(RMC_BODY.replace("010324", "160704")), 18.52, 271.5),  # 1,024 weeks behind
        (GGA, None, None),
        (nmea("GPGLL,5332.4000,N,11329.4000,W,000930.00,A,D"), None, None),
        (f"{GGA}\r\n{RMC}\r\n{nmea('GPVTG,271.5,T,,M,36.0,N,66.7,K,A')}\r\n", 18.52, 271.5),
        (RMC + GGA, 18.52, 271.5),
        (PV, 20.1168, 271),
        (f">{PV_BODY}<", 20.1168, 271),
        (taip(PV_BODY, star=""), 20.1168, 271),
        (taip("RCP00570+535400-113490012"), None, None),
        (taip(LN_BODY), 20.1168, 271.5),
        (taip("RAL00570+00668+00012") + PV, 20.1168, 271),
    ],
)
def test_each_form_gives_the_one_position(text, speed_m_per_s, course_deg):
    (event,) = read(text)
    assert (event.unit, event.time) == (SENDER, datetime(2024, 3, 1, 0, 9, 30, tzinfo=UTC))
    assert (event.lat, event.lon) == pytest.approx((53.54, -113.49))
    assert (event.speed_m_per_s, event.course_deg) == pytest.approx((speed_m_per_s, course_deg))


@pytest.mark.parametrize(
    ("text", "units"),
    [
        (f"Médic 7,{RMC}\r\n", ["Médic 7"]),
        (f"{RMC},M7", ["M7"]),
        (f"{GGA}\r\n{nmea('PCPTI,IBR-7,970,000930,5A')}", ["IBR-7"]),
        (f"M7,{RMC}\nM8,{RMC}", ["M7", "M8"]),
        (taip(f"{PV_BODY};ID=0007") + taip(f"{PV_BODY};ID=M8"), ["0007", "M8"]),
        (taip("RID0007") + PV, ["0007"]),
        (taip(f"{PV_BODY};ID=0000"), [SENDER]),
    ],
)
def test_a_router_is_known_by_the_name_that_it_gives(text, units):
    assert [event.unit for event in read(text)] == units


def test_old_reports_keep_their_times_across_midnight_and_gps_time_is_not_the_future():
    times = ["80000", "86399", "00000", "00618", "01200"]
    events = read("".join(taip(PV_BODY.replace("00570", time)) for time in times))
    assert [f"{event.time:%d %X}" for event in events] == [
        "29 22:13:20",
        "29 23:59:59",
        "01 00:00:00",
        "01 00:10:00",
        "01 00:20:00",
    ]
    assert read(RMC, NOW.replace(day=9))[0].time.day == 1


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        (RMC.replace("5332", "5333"), "bad_checksum"),
        (PV.replace("5354", "5355"), "bad_checksum"),
        (nmea("GPRMC,000930.00,V,,,,,,,010324,,,N"), "no_position"),
        (nmea(RMC_BODY[:-1] + "S"), "no_position"),
        (nmea(GGA_BODY.replace("W,1", "W,0")), "no_position"),
        (taip(PV_BODY[:-1] + "0"), "no_position"),
        (taip(PV_BODY[:-2] + "92"), "no_position"),
        (nmea("GPVTG,271.5,T,,M,36.0,N,66.7,K,A"), "no_position"),
        (RMC[:40], "unreadable"),
        (PV[:20], "unreadable"),
        (nmea(RMC_BODY.replace("5332", "9332")), "unreadable"),
        (nmea(RMC_BODY.replace(",N,", ",,")), "unreadable"),
        (nmea(RMC_BODY.replace("010324", "320324")), "unreadable"),
        (taip(PV_BODY.replace("00570", "99999")), "unreadable"),
        ("hello", "unreadable"),
        ("", "unreadable"),
        pytest.param("$" * 60_000, "unreadable", id="too many"),
    ],
)
def test_bad_input_is_counted_by_its_kind(text, kind):
    assert [event.kind for event in read(text)] == [kind]


def test_a_bad_sentence_does_not_spoil_its_batch():
    good, bad = read(f"{RMC[:40]}\r\n{PV}")
    assert (good.lat, bad.kind) == (53.54, "unreadable")


def check_any(data):
    for event in read_datagram(data, SENDER, NOW):
        if isinstance(event, PositionEvent):
            msgspec.json.decode(msgspec.json.encode(event), type=FeedEvent)
            assert event.time.tzinfo
        else:
            assert event.why.isprintable()


def test_damaged_sentences_give_only_valid_events():
    rng = random.Random(0)
    pieces = [b"", b"nan", b"1e999", b"9" * 400, *(bytes([byte]) for byte in b",.*;$<>-9\0\n\xb2")]
    for _ in range(5000):
        data = bytearray(rng.choice([f"${RMC_BODY}", f"${GGA_BODY}", f">{LN_BODY}<", PV]).encode())
        for _ in range(rng.randint(1, 3)):
            start = rng.randrange(len(data))
            data[start : start + rng.randint(0, 6)] = rng.choice(pieces)
        check_any(bytes(data))
