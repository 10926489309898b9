from support.live import vacant_address
from support.processes import running, town_scenario


def test_an_agent_logs_where_it_listens_apart_from_what_it_advertises(tmp_path):
    scenario = town_scenario(tmp_path, units=1)
    with vacant_address() as broker, vacant_address() as bound, vacant_address() as public:
        flags = ["--broker", broker, "--bind", bound, "--advertise", public]
        with running(tmp_path / "agent.log", "agent", scenario, *flags) as agent:
            line = agent.wait_for("Listening at .*")[0]
    assert line == f"Listening at {bound}. Others are told to use {public}."
