"""Two real brokers and their units in real time, for a dispatcher's console.

SCRIPT (BLS) and U2 (ALS) are simulated, U3 (BLS) has a real crew, and U4 is never started.
"""

from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

from ambuswarm.console.tokens import add_token
from ambuswarm.launch.local.supervisor import reserve_address

from .pages import SCRIPT, town_with_odd_names
from .processes import Api, named_town_scenario, running, wait_until

TOKEN = "a-token-for-tests-only"
TYPES = """positioning.enabled = false
driving.response_speed = [0.2, 0.2, 0.2]
[[unit_types]]
name = "BLS"
[[unit_types]]
name = "ALS"
also_serves = ["BLS"]
"""
COUNT_TONES = """
const start = OscillatorNode.prototype.start;
window.tones = 0;
OscillatorNode.prototype.start = function (...when) { tones++; return start.apply(this, when); };
"""


@contextmanager
def desk_fleet(folder, *, settings="", crew_flags=()):
    scenario = town_with_odd_names(folder, named_town_scenario, units=4, extra=settings + TYPES)
    rows = ["unit,station,type", f"{SCRIPT},S1,BLS", "U2,S2,ALS", "U3,S3,BLS", "U4,S4,BLS"]
    (folder / "fleet.csv").write_text("\n".join(rows))
    roles = {"maria": "dispatch", "ivan": "dispatch", "wall": "view"}
    tokens = {name: add_token(folder / "tokens.json", name, role) for name, role in roles.items()}
    with ExitStack() as stack:

        def start(name, command, *flags):
            log = folder / f"{name}.log"
            process = running(log, command, scenario, *flags, AMBUSWARM_TOKEN=TOKEN)
            return stack.enter_context(process)

        def start_broker(own):
            name = ["broker", "broker-2"][own]
            flags = ["--name", name, "--bind", binds[own], "--http", https[own]]
            flags += ["--peer", binds[1 - own], "--peer-url", f"http://{https[1 - own]}"]
            return start(name, "broker", *flags, "--tokens", folder / "tokens.json")

        binds, https = ([reserve_address(stack) for _ in range(2)] for _ in range(2))
        brokers, crew = [start_broker(0), start_broker(1)], reserve_address(stack)
        units = [[SCRIPT], ["U2"], ["U3", "--crew", crew, *crew_flags]]
        for number, (unit, *flags) in enumerate(units):
            start(f"unit{number}", "agent", "--unit", unit, "--broker", ",".join(binds), *flags)
        apis = [Api(f"http://{http}", TOKEN) for http in https]
        wait_until(lambda: all(api.get("/api/status")["units_free"] == 3 for api in apis))
        yield SimpleNamespace(
            folder=folder,
            apis=apis,
            brokers=brokers,
            start_broker=start_broker,
            tokens=tokens,
            crew=f"http://{crew}",
        )


def sign_in(visit, fleet, name="maria", **options):
    page = visit(f"{fleet.apis[0].url}/#token={fleet.tokens[name]}", **options)
    page.wait_for_selector("body.ready")
    return page


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def cancel_all(api):
    for call in api.get("/api/calls?open=true"):
        api.ask("POST", f"/api/calls/{call['id']}/cancel")
    wait_until(lambda: api.get("/api/status")["units_free"] == 3)
