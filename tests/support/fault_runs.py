"""Seeded runs of calls under every kind of fault. Three in four are of a real service, with
a dispatcher who overrides it."""

import random

from msgspec import structs

from ambuswarm.core.notices import Notice
from ambuswarm.core.rules import Crews, Dispatch, Driving, Rules, Service, Stage, UnitType
from ambuswarm.study.simulation.faults import Faults
from ambuswarm.study.simulation.swarm import VirtualSwarm

from .fault_checks import DoubleWatch, IdleWatch, OverrideWatch, record_faults
from .model_rules import ModelRules
from .swarms import overlay_faults, travel_table_ms
from .towns import call_at, fleet_at, grid, region_of

CALLS = 5
CALLS_END_S = 1200
FAULTS_END_S = 1500
HEALED_S = FAULTS_END_S + 1810  # the longest cut has ended
SERVES = {
    "": {"ambulance"},
    "ALS": {"ALS", "BLS", "ambulance"},
    "BLS": {"BLS", "ambulance"},
    "engine": {"engine"},
}


def draw_faults(draw, scale):
    return Faults(
        loss=draw.choice([0, 0, 0.05, 0.2]),
        delay_ms=draw.choice([0, 0, 20, 200]),
        duplicates=draw.choice([0, 0.1]),
        crashes_per_day=scale * draw.choice([24, 150]),
        broker_crashes_per_day=draw.choice([0, 60]),
        partitions_per_day=draw.choice([24, 100]),
        clock_skew_s=draw.choice([0, 20]),
        link_cuts_per_day=scale * draw.choice([0, 48, 200]),
        loss_bursts_per_day=draw.choice([0, 100]),
        stalls_per_day=draw.choice([0, 100]),
        clock_steps_per_day=draw.choice([0, 50]),
        disk_faults_per_day=draw.choice([0, 50]),
        dropouts_per_hour=draw.choice([0, 0, 3]),
    )


def note_damage(swarm, idle_watch):
    """Returns the starts that will have had an old record or none, as the run goes."""
    damaged, crash, cut, partition = set(), swarm.crash, swarm.cut, swarm.partition

    def crash_and_note(name, outage_s=None, *, lose_disk=False, is_silent=False):
        agent = swarm.agents.get(name)
        if agent and agent.order:  # it may have come since the watch last looked
            idle_watch.note_order(agent)
        crash(name, outage_s, lose_disk=lose_disk, is_silent=is_silent)
        if agent and (lose_disk or name in swarm.unsaved):
            damaged.add((name, agent.context.incarnation + 1))

    def cut_and_note(links, outage_s, *, is_silent=False):
        cut(links, outage_s, is_silent=is_silent)
        until_s = swarm.network.now_s + (outage_s if is_silent else 0)
        idle_watch.silent_until_s = max(idle_watch.silent_until_s, until_s)

    def partition_and_note(*sides):
        partition(*sides)
        idle_watch.silent_until_s = max(idle_watch.silent_until_s, swarm.network.now_s)

    swarm.crash, swarm.cut, swarm.partition = crash_and_note, cut_and_note, partition_and_note
    return damaged


def service_rules(draw, types):
    kinds = (
        UnitType("ALS", also_serves=("BLS",)),
        UnitType("BLS", stands_in_for=("ALS",)),
        UnitType("engine", transports=False, repositions=False),
    )
    return Rules(
        Service(
            on_scene_s=300,
            handover_s=200,
            call_handling=Stage((5, 20, 20)),
            turnout=Stage((40, 60, 60), 0.4),
            road_turnout=Stage((10, 20, 20), 0.4),
        ),
        Dispatch(wave_units=(0, 1, 1), wave_s=120, stand_in_s=60),
        driving=Driving((1.25, 1, 1), (1.25, 1, 1), 0.8, (20, 20, 20), (0.3, 0.3, 0.3)),
        crews=Crews(300, draw.choice([200, 900]), 300, draw.choice([None, 3]), 900),
        unit_types=tuple(structs.replace(kind, count=types.count(kind.name)) for kind in kinds),
    )


def draw_fleet(draw, graph, size, *, is_plain):
    """The first unit of each type is always on shift, so that every need can be met."""
    homes = draw.choices(range(graph.vertex_count), k=size)
    if is_plain:
        return fleet_at(graph, homes)
    types = ["ALS", *draw.choices(["ALS", "BLS", "BLS", "engine"], k=len(homes) - 1)]
    shifts = ((0, 1200),), ((600, 2400),), ((0, 20_000),), ()
    return tuple(
        structs.replace(unit, shifts=draw.choice(shifts)) if unit.type in types[:index] else unit
        for index, unit in enumerate(fleet_at(graph, homes, types))
    )


def draw_calls(draw, graph, needs, count):
    def of_a_service():
        return {
            "needs": draw.choices(needs, k=draw.choice([1, 1, 2, 3])),
            "backup": draw.choice([None, None, None, *needs[:2]]),
            "cancelled_after_s": draw.choice([*[None] * 7, draw.uniform(0, 200)]),
            "hospital_rank": draw.randint(0, 1),
        }

    return [
        call_at(
            graph,
            f"c{index}",
            draw.randrange(graph.vertex_count),
            received_s=time_s,
            priority=draw.randint(1, 3),
            on_scene_s=draw.uniform(100, 500),
            handover_s=draw.choice([None, 200.0]),
            **(of_a_service() if len(needs) > 1 else {}),
        )
        for index, time_s in enumerate(sorted(draw.uniform(60, CALLS_END_S) for _ in range(count)))
    ]


class Dispatcher:
    """Acts at whichever broker, unless that one is down."""

    def __init__(self, swarm, draw):
        self.priorities = {}  # that must hold
        self._swarm = swarm
        self._draw = draw

    def at(self, time_s, action):
        def act():
            broker = self._draw.choice(self._swarm.brokers)
            if self._swarm.is_responsive(broker):
                action(self._swarm.intakes[broker], self._swarm.network.now_s)
                self._swarm.poke_broker(broker)

        self._swarm.network.at(time_s, act)

    def soon_after(self, call):
        return call.received_s + self._draw.choice([0.003, 1, 30, 200])

    def cancel_or_upgrade(self, call):
        def upgrade(intake, _):
            if intake.reprioritise(call.id, 1):
                self.priorities[call.id] = 1

        def cancel(intake, now_s):
            intake.cancel(call.id, now_s)

        self.at(self.soon_after(call), self._draw.choice([cancel, upgrade]))

    def assign(self, call):
        for unit in self._draw.choices([*self._swarm.fleet, None], k=self._draw.randint(1, 3)):
            self.at(self.soon_after(call), lambda intake, s, u=unit: intake.assign(call.id, u, s))

    def change_needs(self, call, needs):
        self.at(self.soon_after(call), lambda intake, s: intake.set_needs(call.id, needs, s))

    def correct(self, graph, call):
        vertex, unit = (
            self._draw.randrange(graph.vertex_count),
            self._draw.choice([*self._swarm.fleet]),
        )
        place = *graph.position(vertex), vertex
        self.at(self.soon_after(call), lambda intake, s: intake.move(call.id, *place, s))
        self.at(call.received_s + 400, lambda intake, s: intake.undo_arrival(call.id, unit, s))

    def direct(self, unit, **word):
        """The word is withdrawn once the faults have ended."""
        self.at(self._draw.uniform(0, CALLS_END_S), lambda i, s: i.direct(unit, s, **word))
        self.at(HEALED_S, lambda intake, now_s: intake.direct(unit, now_s))

    def issue(self, notice):
        start_s = self._draw.uniform(0, CALLS_END_S)
        notice = structs.replace(notice, end_s=start_s + self._draw.uniform(100, 900))
        self.at(start_s, lambda intake, now_s: intake.issue(notice, now_s))

    def work_a_service(self, graph, calls, needs):
        draw, units = self._draw, list(self._swarm.fleet)
        for call in draw.sample(calls, 2):
            self.assign(call)
        self.correct(graph, draw.choice(calls))
        self.change_needs(draw.choice(calls), draw.choices(needs, k=2))
        lat, lon = graph.position(draw.randrange(graph.vertex_count))
        self.direct(draw.choice(units), post=(lat, lon))
        self.direct(draw.choice(units), is_out_of_service=True)
        lat, lon = graph.position(draw.randrange(graph.vertex_count))
        self.issue(Notice("works", box=(lon - 1e-4, lat - 1e-4, lon + 1e-4, lat + 1e-4)))
        self.issue(Notice("full", hospital="hospital 0"))


def fault_run(seed, brokers=None, before=lambda swarm: None, *, is_large=False):
    """Calls in a random town under every kind of fault. Returns the swarm and the flaws."""
    draw, is_plain = random.Random(seed), seed % 4 == 0 and not is_large
    side, size = draw.randint(5, 8), draw.randint(2, 8)
    if is_large:
        size = draw.randint(30, 100)
        side = round((4 * size) ** 0.5)
    graph = grid(side, seed, times_s=(60, 120, 180))
    fleet = draw_fleet(draw, graph, size, is_plain=is_plain)
    types = [unit.type for unit in fleet]
    needs = sorted(set().union(*(SERVES[kind] for kind in types)))
    calls = draw_calls(draw, graph, needs, max(CALLS, size // 3))
    plain_rules = Rules(Service(on_scene_s=300, handover_s=200))
    rules, model = plain_rules if is_plain else service_rules(draw, types), ModelRules()
    dispatch = structs.replace(rules.dispatch, order_patience_s=draw.choice([0, 90]))
    swarm = VirtualSwarm(
        region_of(
            graph,
            hospitals=(0, graph.vertex_count - 1),
            rules=structs.replace(rules, dispatch=dispatch),
        ),
        fleet,
        faults=draw_faults(draw, 3 if is_large else 1),
        wrap=model.wrap,
        seed=seed,
        hint=draw.random() < 0.7,
        brokers=brokers or draw.choice([1, 1, 2, 3]),
    )
    swarm.faults_end_s = FAULTS_END_S
    before(swarm)
    idle_watch = IdleWatch(swarm, FAULTS_END_S, SERVES)
    watches = model, DoubleWatch(swarm), idle_watch, OverrideWatch(swarm)
    swarm.outcomes = watches[-1].outcomes
    damaged, dispatcher = note_damage(swarm, idle_watch), Dispatcher(swarm, draw)
    for call in draw.sample(calls, 2):
        dispatcher.cancel_or_upgrade(call)
    if not is_plain:
        dispatcher.work_a_service(graph, calls, needs)
    swarm.serve(calls)
    # A lost notice is sent again only after half an hour.
    swarm.network.run_until(max(swarm.network.now_s, HEALED_S) + 3000)
    flaws = record_faults(swarm, calls, damaged)
    flaws += overlay_faults(swarm, graph, travel_table_ms(graph))
    flaws += [f"stuck: {unit}" for unit, agent in swarm.agents.items() if agent.calls]
    if swarm.network.packets > 20_000 * len(swarm.network.nodes):
        flaws.append(f"storm: {swarm.network.packets} packets")
    recorded = {entry.call.id: entry.call.priority for entry in swarm.record().calls}
    wanted = dispatcher.priorities
    flaws += [f"change: {call}" for call in wanted if recorded[call] != wanted[call]]
    return swarm, flaws + [flaw for watch in watches for flaw in watch.faults]
