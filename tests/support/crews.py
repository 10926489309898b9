"""A real vehicle's crew: by itself, or as U00 of a simulated swarm; or in real processes."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import msgspec

from ambuswarm.agents.protocol.ambulance import Ambulance
from ambuswarm.agents.vehicle.crew import Crew, CrewRecord, CrewUpdate
from ambuswarm.agents.vehicle.crew_view import CrewView
from ambuswarm.agents.vehicle.real_vehicle import Action, RealVehicle
from ambuswarm.core.region import UnitSpec
from ambuswarm.core.trip import Trip
from ambuswarm.core.vehicle import State, VehicleStatus
from ambuswarm.launch.local.supervisor import reserve_address
from ambuswarm.maps.names import MapNames
from ambuswarm.wire.events import Now

from .processes import Api, running, wait_until
from .swarms import swarm_on
from .towns import call_at, place

TOKEN = "a-token-for-tests-only"


def at(time_s):
    return Now(float(time_s), float(time_s))


def crew_at(routing, vertex, unit_type="", **options):
    status = VehicleStatus(State.IDLE, 0.0, Trip.parked(vertex, 0.0))
    options = {"has_receiver": True, "checks_fixes": True, "answer_within_s": 120} | options
    return Crew(routing, RealVehicle(routing, status, unit_type, 0.0), CrewRecord(), **options)


def give_fix(crew, fix, time_s, source="gpsd"):
    return crew.locator.take(fix, source, at(time_s), time_s)


def view_of(crew, time_s, brain=None):
    """As JSON. By default, with a brain that has heard nothing."""
    view = CrewView(crew, MapNames(crew.vehicle.conditions.routing.region.graph))
    fields = view.of(brain or _new_brain(crew, time_s), at(time_s))
    return msgspec.json.decode(msgspec.json.encode(fields, enc_hook=float))


def say(crew, action, time_s, **fields):
    crew.apply(CrewUpdate(Action(action), **fields), at(time_s), _new_brain(crew, time_s))
    return view_of(crew, time_s)


def _new_brain(crew, time_s):
    routing, now = crew.vehicle.conditions.routing, at(time_s)
    spec = UnitSpec("U", place(routing.region.graph, 0))
    return Ambulance(
        routing, spec, address="U", brokers={}, incarnation=1, now=now, vehicle=crew.vehicle
    )


class CrewedSwarm:
    def __init__(self, graph, homes, **options):
        def brain(routing, spec, **rest):
            if spec.id == "U00":
                self.crew = crew_at(routing, spec.station.vertex, spec.type, has_receiver=False)
                rest["vehicle"] = self.crew.vehicle
            return Ambulance(routing, spec, **rest)

        with patch("ambuswarm.study.simulation.swarm.Ambulance", brain):
            self.swarm = swarm_on(graph, homes, **options)
        self._graph = graph

    @property
    def now_s(self):
        return self.swarm.network.now_s

    @property
    def view(self):
        return view_of(self.crew, self.now_s, self.swarm.agents["U00"])

    def call(self, name, vertex, **options):
        self.swarm.submit(call_at(self._graph, name, vertex, self.now_s, **options))
        return self.after(3)

    def say(self, action, **fields):
        self.crew.apply(
            CrewUpdate(Action(action), **fields), at(self.now_s), self.swarm.agents["U00"]
        )
        return self._after_tick("U00")

    def locate(self, fix):
        give_fix(self.crew, fix, self.now_s)
        return self._after_tick("U00")

    def dispatcher(self, method, *arguments, **options):
        """One of the intake's methods, which is also given the time."""
        getattr(self.swarm.intake, method)(*arguments, time_s=self.now_s, **options)
        return self._after_tick("broker")

    def after(self, seconds):
        self.swarm.run_for(seconds)
        return self.view

    def _after_tick(self, name):
        self.swarm.network.give(self.swarm.network.nodes[name])
        return self.after(3)


class CrewedService(Api):
    """A broker's API. The first unit is a real vehicle, whose endpoint is `crew`."""

    def __init__(self, stack, scenario, units):
        self._stack, self._scenario, self._unit = stack, scenario, units[0]
        self.folder = scenario.parent
        self._broker_at, self._crew_at = reserve_address(stack), reserve_address(stack)
        self.broker = self._start("broker", "--bind", self._broker_at, "--http", "127.0.0.1:0")
        self.crew = Api(f"http://{self._crew_at}", TOKEN)
        self.page_url = f"{self.crew.url}/#token={TOKEN}"
        (self.folder / "token").write_text(TOKEN)
        for unit in units[1:]:
            self._start("agent", "--unit", unit, "--broker", self._broker_at, name=unit)
        self.start_agent()
        super().__init__(self.broker.wait_for(r"http://127\.0\.0\.1:\d+")[0])
        wait_until(lambda: self.get("/api/status")["units_connected"] == len(units))

    def start_agent(self):
        flags = ["--crew", self._crew_at, "--crew-token-file", self.folder / "token"]
        self.agent = self._start("agent", "--unit", self._unit, "--broker", self._broker_at, *flags)
        wait_until(self.view)

    def view(self):
        return self.crew.get("/api/crew")

    def say(self, action, **fields):
        return self.crew.ask("POST", "/api/crew", {"action": action, **fields})

    def locate(self, x, y, **more):
        """As a phone at a junction of the town."""
        reading = {"lat": y * 0.002, "lon": x * 0.002, "error_m": 5} | more
        return self.crew.ask("POST", "/api/crew/position", reading)["outcome"]

    def order(self, name, x, y, **more):
        self.submit(name, x, y, **more)
        wait_until(lambda: (order := self.view()["order"]) and order["has_details"])

    def _start(self, command, *flags, name=None):
        log_path = self.folder / f"{name or command}.log"
        arguments = [command, self._scenario, *flags, "--log-level", "debug"]
        return self._stack.enter_context(running(log_path, *arguments))


@contextmanager
def serving_a_crew(scenario, units=("U1",)):
    with ExitStack() as stack:
        yield CrewedService(stack, scenario, units)
