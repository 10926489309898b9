"""Named tokens, alerts, and a run with needs and actions. Every later release must open them."""

import shutil
from pathlib import Path

from ambuswarm.records.folder import read_run
from support.boards import served_kit
from support.live import kit_on
from support.towns import line

STORED = Path(__file__).with_name("console-v1")


async def test_a_broker_takes_up_its_tokens_and_alerts(tmp_path):
    for name in ("tokens.json", "alerts.json"):
        shutil.copy(STORED / name, tmp_path)
    async with served_kit(kit_on(line(3), [0]), tmp_path, "correct-horse-battery") as client:
        headers = {"Authorization": "Bearer an-example-and-no-secret"}
        board = (await client.ask("GET", "/api/board", headers=headers))[1]
    assert board["you"] == {"name": "Desk 1", "role": "dispatch"}
    assert [(a["id"], a["ended_s"]) for a in board["alerts"] if a["call"]] == [("overdue:c", 500)]


def test_a_run_opens_with_its_orders_needs_and_actions():
    (record,) = read_run(STORED / "run").record.calls
    assert {(one.unit, one.need) for one in record.responses} == {("U00", "ALS"), ("U01", "engine")}
    assert [one.override and one.override.state for one in record.requests] == ["held", None]
    assert [(action.by, action.verb) for action in record.actions] == [("Desk 1", "assigned")]
