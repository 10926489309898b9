import asyncio
import json

import pytest

from ambuswarm.agents.vehicle.fixes import Fix
from ambuswarm.agents.vehicle.gpsd import read_fix, watch_gpsd


def report(**fields):
    return (
        json.dumps({"class": "TPV", "mode": 3, "lat": 1.5, "lon": 2.5} | fields).encode() + b"\r\n"
    )


@pytest.mark.parametrize(
    ("line", "fix"),
    [
        (report(speed=12.0, track=90.0, eph=8), Fix(1.5, 2.5, 90.0, 12.0, 8)),
        (report(mode=2), Fix(1.5, 2.5)),
        (report(mode=1), None),
        (report(eph=8, epx=150, epy=150), Fix(1.5, 2.5, error_m=8)),
        (report(epx=30, epy=40, sep=300), Fix(1.5, 2.5, error_m=50)),
        (report(sep=3000), Fix(1.5, 2.5, error_m=3000)),
        (report(time="2001-09-09T01:46:40.250Z"), Fix(1.5, 2.5, unix_s=1e9 + 0.25)),
        (report(time="soon"), None),
        *((report(status=status), Fix(1.5, 2.5)) for status in (0, 1, 2, 3, 4, 6, 9)),
        *((report(status=status), Fix(1.5, 2.5, is_simulated=True)) for status in (7, 8)),
        (report(status=5), None),
        (report(status=5, eph=40), Fix(1.5, 2.5, error_m=40)),
        (report(lat=91), None),
        (report(lat=float("nan")), None),
        (report(**{"class": "GST"}), None),
        (b'{"class":"TPV","mode":3}', None),
        (b"\xff\xfe not a report", None),
    ],
)
def test_a_report_is_read_as_gpsd_documents_it(line, fix):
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
