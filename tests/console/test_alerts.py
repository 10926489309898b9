import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path
from typing import get_args

import pytest
import yaml

from ambuswarm.console import alerts
from ambuswarm.core.rules import Rules, Service
from ambuswarm.runtime.addresses import Endpoint
from ambuswarm.viewer.views import AlertKind
from support.boards import served_kit
from support.live import agent_shell, kit_on, vacant_address
from support.towns import line, region_of

ROAD = line(10)
KIT = replace(
    kit_on(ROAD, [0]), region=region_of(ROAD, rules=Rules(Service(target_s=(0.01, 0.01, 0.01))))
)
RULES_FILE = Path(__file__).parents[2] / "launch" / "templates" / "prometheus-rules.yml"


@pytest.fixture(autouse=True)
def no_patience(monkeypatch):
    monkeypatch.setattr(alerts, "LASTING_S", 0)


async def alert_at(client, alert_id, condition=bool):
    def find(listed):
        return next((alert for alert in listed if alert["id"] == alert_id), None)

    return find(await client.until("/api/alerts", lambda listed: condition(find(listed))))


async def acknowledge(client, alert_id):
    return (await client.ask("POST", f"/api/alerts/{alert_id}/acknowledge"))[0]


async def test_an_alert_outlasts_its_cause_and_a_restart_until_it_is_acknowledged(tmp_path):
    async with served_kit(KIT, tmp_path) as client:
        await client.submit("routine", priority=2)
        for name in ("ended", "standing"):
            await client.submit(name)
            await alert_at(client, f"overdue:{name}")
        await client.ask("POST", "/api/calls/ended/cancel")
        assert await acknowledge(client, "overdue:standing") == 200
    async with served_kit(KIT, tmp_path) as client:
        listed = (await client.ask("GET", "/api/alerts"))[1]
        states = {
            a["call"]: (a["ended_s"] is None, a["acknowledged_by"]) for a in listed if a["call"]
        }
        assert states == {"ended": (False, None), "standing": (True, "local")}
        assert [await acknowledge(client, "overdue:ended") for _ in range(2)] == [200, 200]
        assert await acknowledge(client, "overdue:routine") == 404
        await alert_at(client, "overdue:ended", lambda alert: alert is None)


async def test_trouble_that_comes_back_is_a_new_alert(tmp_path):
    async with served_kit(KIT, tmp_path) as client:
        await alert_at(client, "no_free_unit")
        await acknowledge(client, "no_free_unit")
        async with agent_shell(KIT.region, KIT.units[0], client.shell.address, tmp_path / "unit"):
            await alert_at(client, "no_free_unit", lambda alert: alert is None)
        assert (await alert_at(client, "no_free_unit"))["acknowledged_by"] is None
        assert (await alert_at(client, "unit_lost:U00"))[
            "text"
        ] == "U00 is out of contact with broker."
        await client.ask("PATCH", "/api/units/U00", {"out_of_service": True})
        await alert_at(client, "override_pending:U00")


async def test_an_acknowledgement_holds_at_another_broker_which_then_misses_the_first(tmp_path):
    with vacant_address() as one, vacant_address() as two:
        second = {"name": "broker-2", "bind": Endpoint.parse(two), "peers": {"broker": one}}
        async with served_kit(KIT, tmp_path / "2", **second) as other:
            first = {"bind": Endpoint.parse(one), "peers": {"broker-2": two}}
            async with served_kit(KIT, tmp_path / "1", **first) as client:
                await client.submit("c")
                await alert_at(client, "overdue:c")
                await acknowledge(client, "overdue:c")
                await alert_at(other, "overdue:c", lambda a: a and a["acknowledged_by"] == "local")
                await other.until("/api/status", lambda status: status["peers"][0]["in_reach"])
                await alert_at(other, "broker_lost:broker", lambda a: not a or a["ended_s"])
            await alert_at(other, "broker_lost:broker", lambda a: a and a["ended_s"] is None)


async def test_each_kind_has_a_prometheus_rule_on_a_metric_that_exists(tmp_path):
    async with served_kit(KIT, tmp_path) as client:
        client.shell.counters.raise_alarm("test", "So that the metric has a sample.")
        metrics = await client.metrics()
    rules = " ".join(
        r["expr"] for r in yaml.safe_load(RULES_FILE.read_text())["groups"][0]["rules"]
    )
    assert set(re.findall(r'kind="(\w+)"', rules)) == set(get_args(AlertKind))
    assert set(re.findall(r"ambuswarm_\w+", rules)) <= {name for name, *_ in metrics}


@pytest.mark.skipif(not shutil.which("promtool"), reason="promtool is not installed")
def test_prometheus_fires_the_rules(tmp_path):
    def firing(name, minute, labels=None, summary=None):
        fired = [{"exp_labels": labels, "exp_annotations": {"summary": summary}}] if labels else []
        return {"alertname": name, "eval_time": f"{minute}m", "exp_alerts": fired}

    series = {
        'ambuswarm_alerts{job="ambuswarm",instance="a",kind="no_free_unit"}': "0 1 1",
        'ambuswarm_alerts{job="ambuswarm",instance="b",kind="no_free_unit"}': "0 1 1",
        'up{job="ambuswarm",instance="a"}': "1 0 0 0 0",
        'up{job="ambuswarm",instance="b"}': "1 1 1 0 0",
    }
    busy = {"job": "ambuswarm", "severity": "warning"}, "No unit that transports is free."
    down = {"severity": "critical"}, "No broker answers, so no call can be taken."
    case = {
        "interval": "1m",
        "input_series": [{"series": name, "values": values} for name, values in series.items()],
        "alert_rule_test": [
            firing("AmbuswarmNoFreeUnit", 0),
            firing("AmbuswarmNoFreeUnit", 1, *busy),
            firing("AmbuswarmNoBroker", 2),
            firing("AmbuswarmNoBroker", 4, *down),
        ],
    }
    path = tmp_path / "cases.yml"
    path.write_text(yaml.safe_dump({"rule_files": [str(RULES_FILE)], "tests": [case]}))
    for command in (["check", "rules", RULES_FILE], ["test", "rules", path]):
        done = subprocess.run(["promtool", *command], capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stdout + done.stderr
