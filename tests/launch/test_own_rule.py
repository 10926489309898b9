"""`--positioning`, with real processes."""

from ambuswarm.records.folder import read_run
from support.processes import running, running_swarm, town_scenario, wait_until

RULE = """
def gather(view):
    if view.unit == "U3" and "ready" in view.notes.values():
        raise KeyError("oops")
    view.publish("ready")
    return view.home
"""


def test_a_rule_runs_in_each_process_and_a_faulty_one_gives_way_with_an_alarm(tmp_path):
    scenario, rule = town_scenario(tmp_path / "town"), tmp_path / "rule.py"
    rule.write_text(RULE)
    flags = "--calls", 0, "--speed", 200, "--positioning", f"{rule}:gather"
    with running_swarm(tmp_path, scenario, *flags) as swarm:

        def alarms():
            return {one["id"]: one["alarms"] for one in swarm.get("/api/units")}

        wait_until(lambda: alarms() == {"U1": [], "U2": [], "U3": ["rule_failed"]})
        assert swarm.command.stop() == 0
    log = (swarm.out / "logs" / "U3.log").read_text()
    assert f"{rule}, line 4: KeyError: 'oops'" in log
    assert "took over, in 1 unit" in " ".join(swarm.command.output.split())
    assert read_run(swarm.out).summary["policy"] == "swarm+gather"


def test_a_rule_that_cannot_be_loaded_starts_no_agent(tmp_path):
    with running(tmp_path / "log", "agent", "--positioning", f"{tmp_path}/no.py:rule") as command:
        assert command.wait() == 2
    assert "There is no file" in command.output
