import asyncio
import json

import pytest

from ambuswarm.agents.vehicle.gpsd import read_fix, watch_gpsd
from ambuswarm.agents.vehicle.map_matching import Fix


def report(**fields):
    return (
        json.dumps({"class": "TPV", "mode": 3, "lat": 1.5, "lon": 2.5} | fields).encode() + b"\r\n"
    )


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        (report(speed=12.0, track=90.0, eph=8), Fix(1.5, 2.5, 90.0)),
        (report(speed=0.2, track=90.0), Fix(1.5, 2.5)),
        (report(mode=2), Fix(1.5, 2.5)),
        (report(mode=1), None),
        (report(eph=900), None),
        (report(epx=3000, epy=3000), None),
        (report(epy=3000), None),
        (report(eph=8, epx=150, epy=150), None),
        (report(sep=3000), None),
        (report(epx=12, epy=15, sep=300), Fix(1.5, 2.5)),
        (report(lat=91), None),
        (report(lat=float("nan")), None),
        (report(**{"class": "GST"}), None),
        (b'{"class":"TPV","mode":3}', None),
        (b"\xff\xfe not a report", None),
    ],
)
def test_only_a_good_position_is_a_fix(line, fix):
    assert read_fix(line) == fix


async def test_it_connects_again_after_nonsense_or_a_closed_connection(monkeypatch):
    monkeypatch.setattr("ambuswarm.agents.vehicle.gpsd._RETRY_S", 0.01)
    answers = [b"x" * 200_000, report(lat=1.0), b"junk\n" + report(lat=2.0)]

    async def serve(reader, writer):
        await reader.readline()
        writer.write(answers.pop(0) if answers else b"")
        writer.close()

    fixes = asyncio.Queue()
    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server, asyncio.timeout(30):
        port = server.sockets[0].getsockname()[1]
        watching = asyncio.create_task(watch_gpsd("127.0.0.1", port, fixes.put_nowait))
        assert [(await fixes.get()).lat for _ in range(2)] == [1.0, 2.0]
        watching.cancel()
