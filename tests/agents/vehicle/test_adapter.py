"""A real agent, with a real gpsd that replays a track, and a crew that reports over HTTP."""

import subprocess
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime, timedelta
from functools import reduce
from itertools import pairwise
from operator import xor

import numpy as np
import pytest

from ambuswarm.launch.local.supervisor import reserve_address
from ambuswarm.runtime.addresses import Endpoint
from support.fleets import deploy, missing, town, write_scenario
from support.machines import ask, process, running_bundle
from support.processes import wait_until

TOWN = town()
STATION, DETOUR, PATIENT, HOSPITAL = 0, 4, 16, 35


def sentence(body):
    return f"${body}*{reduce(xor, body.encode()):02X}\r\n"


def nmea(route, *, has_fix=True, age_s=0, quality=1):
    """Drives through the vertices, and then stands at the last for a long time."""
    legs = list(pairwise(map(TOWN.position, route)))
    points = [(point, 30) for leg in legs for point in np.linspace(*leg, 4, endpoint=False)]
    points += [(TOWN.position(route[-1]), 0)] * 1500
    lines, start = [], datetime.now(UTC) - timedelta(seconds=age_s)
    for second, ((here, knots), (there, _)) in enumerate(pairwise(points)):
        when = start + timedelta(seconds=second)
        course = np.degrees(np.arctan2(there[1] - here[1], there[0] - here[0])) % 360
        lat, lon = (f"{int(x):0{n}}{x % 1 * 60:07.4f}" for x, n in zip(here, (2, 3), strict=True))
        place = f"{lat},N,{lon},E" if has_fix else ",,,"
        lines += [
            f"GPGGA,{when:%H%M%S},{place},{has_fix * quality},08,0.9,10.0,M,0.0,M,,",
            f"GPRMC,{when:%H%M%S},{'VA'[has_fix]},{place},{knots},{course:.1f},{when:%d%m%y},,",
        ]
    return "".join(map(sentence, lines))


class Service:
    """A broker, the real vehicle R, and the simulated vehicle S at the far end of town."""

    def __init__(self, folder, stack):
        names = ["broker", "R", "S"]
        addresses = [Endpoint.parse(str(reserve_address(stack))) for _ in range(6)]
        *ports, http, crew, self._gpsd = (address.port for address in addresses)
        scenario = write_scenario(
            folder, {"R": STATION, "S": 63}, more="[positioning]\nenabled = false\n"
        )
        hosts = {name: f"127.0.0.1:{port}" for name, port in zip(names, ports, strict=True)}
        self._fleet = deploy(scenario, hosts, "--http", http, "--crew", crew, real=["R"])
        bundles = self._fleet / "bundles"
        (bundles / "R" / "local.env").write_text(f"AMBUSWARM_GPSD=127.0.0.1:{self._gpsd}\n")
        self.crew_url, self._api = (
            f"http://127.0.0.1:{crew}/api/crew",
            f"http://127.0.0.1:{http}/api",
        )
        self._crew_token = (bundles / "R" / "crew.token").read_text().strip()
        self._token = (bundles / "broker" / "http.token").read_text().strip()
        self.broker_log = folder / "machines" / "broker.log"
        self._stack = stack
        self.processes = {name: self.start(name) for name in names}
        wait_until(lambda: self.api("status")["units_connected"] == 2)

    def start(self, name, *flags):
        return self._stack.enter_context(running_bundle(self._fleet, name, *flags))

    def restart_vehicle(self, *flags):
        self.processes["R"].kill()
        self.processes["R"].wait()
        self.processes["R"] = self.start("R", *flags)
        return wait_until(self.view)

    def api(self, path, body=None):
        return ask(f"{self._api}/{path}", body, token=self._token)[1]

    def unit(self):
        return next(unit for unit in self.api("units") if unit["id"] == "R")

    def view(self):
        return ask(self.crew_url, token=self._crew_token)[1]

    def say(self, action, call=None):
        status, view = ask(self.crew_url, {"action": action, "call": call}, token=self._crew_token)
        assert status == 200, view
        return view

    def order(self, call_id):
        lat, lon = TOWN.position(PATIENT)
        self.api("calls", {"id": call_id, "lat": lat, "lon": lon})
        wait_until(lambda: (self.view()["order"] or {}).get("id") == call_id)

    @contextmanager
    def replaying(self, track):
        folder = self._fleet.parent
        (folder / "track.nmea").write_text(track)
        command = ["gpsfake", "-q", "-c", "0.03", "-P", self._gpsd, folder / "track.nmea"]
        try:
            with process(command, folder / "gpsfake.log"):
                yield
        finally:  # gpsfake leaves its daemon's shared memory behind, under a key made of the port
            subprocess.run(["ipcrm", "-M", f"0x4770{self._gpsd:04X}"], capture_output=True)

    def seen_at(self, vertex):
        def is_there():
            view = self.view()
            return view["fix"] == "ok" and is_at(view["position"], vertex) and view

        return wait_until(is_there)


def is_at(place, vertex):
    return (place["lat"], place["lon"]) == pytest.approx(TOWN.position(vertex), abs=1e-5)


@pytest.fixture
def service(tmp_path):
    with ExitStack() as stack:
        yield Service(tmp_path, stack)


@pytest.mark.skipif(bool(missing("gpsd", "gpsfake")), reason=missing("gpsd", "gpsfake"))
def test_a_call_is_completed_along_a_replayed_track(service):
    service.restart_vehicle(
        "--unchecked-fixes"
    )  # the track is replayed far faster than it is driven
    service.order("c1")
    assert ask(service.crew_url)[0] == 401
    planned = service.say("accept", "c1")
    assert planned["fix"] == "lost"  # gpsd has not started

    with service.replaying(nmea(range(STATION, DETOUR + 1))):
        rerouted = service.seen_at(DETOUR)
        assert rerouted["distance_m"] > planned["distance_m"]
        assert rerouted["route"][0] not in planned["route"]
        assert rerouted["route"][-1] == planned["route"][-1]

    with service.replaying(nmea([DETOUR], has_fix=False)):
        wait_until(lambda: service.view()["fix"] == "lost")
        assert service.view()["order"]["accepted"]
        assert service.view()["eta_s"] < rerouted["eta_s"]

    with service.replaying(nmea([DETOUR, 12, 20, 19, 18, 17, PATIENT])):
        assert service.seen_at(PATIENT)["eta_s"] == 0
        assert service.api("calls/c1")["state"] == "assigned"
        service.say("at_scene", "c1")
        wait_until(lambda: service.api("calls/c1")["state"] == "reached")
        assert is_at(service.unit(), PATIENT)
        assert is_at(service.say("transporting", "c1")["destination"], HOSPITAL)

    with service.replaying(nmea([PATIENT, 24, 32, 33, 34, HOSPITAL])):
        service.seen_at(HOSPITAL)
        service.say("at_hospital", "c1")
        assert service.say("free", "c1")["order"] is None
        wait_until(lambda: service.api("calls/c1")["state"] == "cleared")

    call = service.api("calls/c1")
    assert (call["unit"], call["hospital"]) == ("R", f"place {HOSPITAL}")
    assert is_at(service.unit(), HOSPITAL)


@pytest.mark.skipif(bool(missing("gpsd", "gpsfake")), reason=missing("gpsd", "gpsfake"))
def test_old_and_simulated_fixes_of_a_real_gpsd_are_rejected(service):
    for options, rejection in [({"age_s": 3600}, "stale"), ({"quality": 8}, "simulated")]:
        with service.replaying(nmea([DETOUR], **options)):
            wait_until(lambda expected=rejection: service.view()["fix_rejection"] == expected)
    with service.replaying(nmea([DETOUR])):
        service.seen_at(DETOUR)


def test_calls_that_the_crew_does_not_take_go_to_another_unit(service):
    def goes_to_the_other(call_id):
        wait_until(lambda: service.api(f"calls/{call_id}")["unit"] == "S")
        service.api(f"calls/{call_id}/cancel", {"why": "a test"})

    service.order("declined")
    assert service.say("decline", "declined")["state"] == "idle"
    goes_to_the_other("declined")
    wait_until(lambda: "R has declined call declined." in service.broker_log.read_text())

    service.order("aboard")
    service.say("accept", "aboard")
    change = service.restart_vehicle()["change"]
    assert (change["reason"], change["call"]) == ("restart", "aboard")
    wait_until(lambda: service.api("calls/aboard")["unit"] == "R" and service.view()["order"])
    assert not service.view()["order"]["accepted"]
    service.say("at_scene", "aboard")
    assert service.restart_vehicle("--answer-within-s", 1)["order"]["id"] == "aboard"
    service.say("free", "aboard")
    wait_until(lambda: service.api("calls/aboard")["state"] == "cleared")

    lat, lon = TOWN.position(PATIENT)
    service.api("calls", {"id": "unanswered", "lat": lat, "lon": lon})
    wait_until(lambda: service.view()["unanswered"] == "unanswered")
    goes_to_the_other("unanswered")
    assert service.restart_vehicle()["state"] == "off_duty"
    service.say("free")
    service.order("back in service")
