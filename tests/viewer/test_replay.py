import re

import pytest
from aiohttp.test_utils import TestClient, TestServer
from msgspec import to_builtins

from ambuswarm.core.errors import InputError
from ambuswarm.launch.cli import main
from ambuswarm.records.folder import read_run, write_run
from ambuswarm.study.simulation.run import simulate
from ambuswarm.viewer.replay import Replay, replay_app
from support.frames import read_frame
from support.policies import city_of
from support.swarms import parked_rules, swarm_on
from support.towns import call_at, line, region_of

STREET = line(10)
TOKEN = "a-token-for-tests-only"


@pytest.fixture
def run(tmp_path):
    """One unit. It reaches c1 at 220 s, leaves with it at 320, and is free at 490 for c2."""
    calls = [
        call_at(STREET, "c1", 2, 100, on_scene_s=100, handover_s=50),
        call_at(STREET, "c2", 9, 150, on_scene_s=100),
    ]
    city = city_of(STREET, [0], calls)
    write_run(tmp_path, simulate(city, policy="nearest"), city.region)
    return read_run(tmp_path)


@pytest.fixture
def replay(run):
    return Replay(run.record, run.region)


@pytest.mark.parametrize(
    ("time_s", "calls"),
    [
        (99, []),
        (160, [("c1", None, ["U00"]), ("c2", None, [])]),
        (220, [("c1", 220, ["U00"]), ("c2", None, [])]),
        (320, [("c2", None, [])]),
        (500, [("c2", None, ["U00"])]),
        (1e9, []),
    ],
)
async def test_a_frame_has_the_calls_as_they_stood(replay, time_s, calls):
    frame = read_frame(await replay.frame("cells", time_s))
    assert [(call["id"], call["arrived_s"], call["units"]) for call in frame["calls"]] == calls


@pytest.mark.parametrize(
    ("time_s", "queue", "unit"),
    [
        (160, [("c1", "assigned", ["on_its_way"]), ("c2", "waiting", [])], ("responding", 100)),
        (330, [("c2", "waiting", []), ("c1", "reached", ["arrived"])], ("transporting", 320)),
        (700, [("c2", "assigned", ["on_its_way"])], ("responding", 490)),
    ],
)
def test_the_board_is_as_it_stood(replay, time_s, queue, unit):
    board = to_builtins(replay.board(replay.snapshot(time_s)))
    found = [(c["id"], c["state"], [o["state"] for o in c["orders"]]) for c in board["queue"]]
    assert found == queue
    assert [(one["state"], one["since_s"]) for one in board["roster"]] == [unit]
    # The target of c2 passes at 630 s.
    assert board["status"]["on_target_share"] == {160: None, 330: 1, 700: 0.5}[time_s]


async def test_the_last_frame_has_the_figures_of_the_summary(run, replay):
    figures = read_frame(await replay.frame("cells", run.record.end_s))["figures"]
    for name in ["served", "mean_response_s", "p90_response_s", "within_target_share"]:
        assert figures[name] == pytest.approx(run.summary[name])


def test_stepping_visits_each_event_in_both_directions(replay):
    times_s = [0.0]
    while (next_s := replay.snapshot(times_s[-1]).next_event_s) is not None:
        times_s.append(next_s)
    assert times_s == [0, 100, 150, 220, 320, 440, 490, 1030, 1130]
    assert [replay.snapshot(time_s).previous_event_s for time_s in times_s[2:]] == times_s[1:-1]


def test_a_unit_that_crashed_is_lost_until_it_is_back(tmp_path):
    swarm = swarm_on(STREET, [0, 5, 9])
    start_s = swarm.network.now_s
    swarm.crash("U00", 100)
    swarm.crash("U02")
    swarm.run_for(200)
    swarm.submit(call_at(STREET, "c1", 5, start_s + 200))
    swarm.run_for(10)
    write_run(tmp_path, swarm.record(), region_of(STREET))
    run = read_run(tmp_path)
    replay = Replay(run.record, run.region)
    lost = [set(replay.snapshot(start_s + after_s).lost_since_s) for after_s in (-1, 50, 150)]
    assert lost == [set(), {"U00", "U02"}, {"U02"}]
    assert replay.snapshot(start_s + 150).events[-1].text == "U00 is back"


def test_tracks_from_another_map_are_refused(run):
    with pytest.raises(InputError, match="U00 leaves the run's map at 490 s"):
        Replay(run.record, region_of(line(5)))


def test_a_story_does_not_run_ahead(replay):
    assert replay.story("c2", 149) is None
    assert replay.story("c3", 999) is None
    assert replay.story("c2", 200)[0].unit is None
    record, *_ = replay.story("c1", 219)
    assert (record.unit, record.arrived_s, record.hospital) == ("U00", None, None)


@pytest.mark.parametrize(
    ("path", "has_token", "status"),
    [
        ("/", False, 200),
        ("/static/leaflet/LICENSE", False, 200),
        ("/api/map/frame", False, 401),
        ("/api/map/story?call=c1&time_s=500", False, 401),
        ("/api/map/frame?time_s=-5", True, 200),
        ("/api/map/frame?time_s=nan", True, 400),
        ("/api/map/frame?layer=weather", True, 400),
        ("/api/calls?q=u00&time_s=500", False, 401),
        ("/api/calls?since=yesterday", True, 400),
    ],
)
async def test_what_the_server_answers(replay, path, has_token, status):
    headers = {"Authorization": f"Bearer {TOKEN}"} if has_token else {}
    async with TestClient(TestServer(replay_app(replay, TOKEN))) as client:
        assert (await client.get(path, headers=headers)).status == status


@pytest.mark.parametrize(
    ("options", "message"),
    [([], "does not hold a run"), (["--http-host", "0.0.0.0"], "Give a token file")],
)
def test_the_command_refuses_bad_input(tmp_path, capsys, options, message):
    with pytest.raises(SystemExit, match="2"):
        main(["replay", str(tmp_path), *options])
    assert message in capsys.readouterr().err


def test_a_corrected_call_is_replayed_and_told_from_its_folder(tmp_path):
    swarm = swarm_on(STREET, [0], rules=parked_rules())
    start_s = swarm.network.now_s
    swarm.submit(call_at(STREET, "c1", 1, start_s, on_scene_s=600))
    swarm.run_for(100)
    swarm.intake.move("c1", *STREET.position(6), 6, swarm.network.now_s)
    swarm.network.give(swarm.network.nodes["broker"])
    swarm.run_for(500)
    write_run(tmp_path, swarm.record(), region_of(STREET))
    run = read_run(tmp_path)
    replay = Replay(run.record, run.region)

    def orders_at(after_s):
        (call,) = replay.board(replay.snapshot(start_s + after_s)).queue
        return call.state, [order.text for order in call.orders]

    void = "U00 had not reached the patient after all"
    assert orders_at(30) == ("assigned", ["U00 due in 0:30"])
    assert orders_at(590) == ("reached", [void, "U00 on scene"])
    story = replay.story("c1", start_s + 590)[2]
    clock = run.region.timetable.local_time(start_s + 60.5)
    void = f"At {clock:%H:%M:}.., U00 reported an arrival that no longer counts."
    assert any(re.fullmatch(void, line) for line in story)
