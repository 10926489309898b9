"""A real vehicle's crew, with no sockets: by itself, or as U00 of a simulated swarm."""

from unittest.mock import patch

from ambuswarm.agents.protocol.ambulance import Ambulance
from ambuswarm.agents.vehicle.crew import Crew, CrewUpdate
from ambuswarm.agents.vehicle.crew_view import CrewView
from ambuswarm.agents.vehicle.real_vehicle import Action, RealVehicle
from ambuswarm.core.region import UnitSpec
from ambuswarm.core.trip import Trip
from ambuswarm.core.vehicle import State, VehicleStatus
from ambuswarm.wire.events import Now

from .swarms import swarm_on
from .towns import call_at, place


def at(time_s):
    return Now(float(time_s), float(time_s))


def crew_at(routing, vertex, unit_type="", **options):
    status = VehicleStatus(State.IDLE, 0.0, Trip.parked(vertex, 0.0))
    options = {"has_receiver": True, "answer_within_s": 120} | options
    return Crew(routing, RealVehicle(routing, status, unit_type), **options)


def view_of(crew, time_s):
    """With a brain that has heard nothing."""
    routing, now = crew.vehicle.conditions.routing, at(time_s)
    spec = UnitSpec("U", place(routing.region.graph, 0))
    brain = Ambulance(
        routing, spec, address="U", brokers={}, incarnation=1, now=now, vehicle=crew.vehicle
    )
    return CrewView(crew).of(brain, now)


class CrewedSwarm:
    def __init__(self, graph, homes, **options):
        def brain(routing, spec, **rest):
            if spec.id == "U00":
                self.crew = crew_at(routing, spec.station.vertex, spec.type)
                rest["vehicle"] = self.crew.vehicle
            return Ambulance(routing, spec, **rest)

        with patch("ambuswarm.study.simulation.swarm.Ambulance", brain):
            self.swarm = swarm_on(graph, homes, **options)
        self._graph, self._view = graph, CrewView(self.crew)

    @property
    def now_s(self):
        return self.swarm.network.now_s

    @property
    def view(self):
        return self._view.of(self.swarm.agents["U00"], at(self.now_s))

    def call(self, name, vertex, **options):
        self.swarm.submit(call_at(self._graph, name, vertex, self.now_s, **options))
        return self.after(3)

    def say(self, action, **fields):
        change = self.swarm.agents["U00"].order_change
        self.crew.hear(CrewUpdate(Action(action), **fields), at(self.now_s), change)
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
