import random

import pytest
from msgspec import structs

from ambuswarm.core.rules import Positioning, Rules, Service, UnitType
from ambuswarm.study.simulation.faults import Faults
from ambuswarm.study.simulation.swarm import VirtualSwarm
from ambuswarm.wire import messages as wire
from support.swarms import overlay_faults, parked_rules, swarm_on, travel_table_ms
from support.towns import call_at, fleet_at, grid, line, region_of

BRISK = Rules(Service(on_scene_s=300, handover_s=120), positioning=Positioning(announce_s=90))


def busy_hour(graph, draw, count=15):
    times_s = sorted(draw.choice(range(60, 1500, 100)) for _ in range(count))
    return [
        call_at(
            graph,
            f"c{index}",
            draw.randrange(graph.vertex_count),
            time_s,
            draw.randint(1, 3),
            on_scene_s=300,
            handover_s=draw.choice([None, 120]),
        )
        for index, time_s in enumerate(times_s)
    ]


@pytest.mark.parametrize("seed", range(12))
def test_cells_and_neighbours_settle_to_the_global_diagram(seed):
    draw, graph = random.Random(seed), grid(18, seed)
    homes = draw.choices(range(graph.vertex_count), k=draw.choice([1, 2, 8, 25]))
    homes += draw.choices(homes, k=3)  # parked together
    swarm = swarm_on(
        graph,
        homes,
        rules=parked_rules(),
        seed=seed,
        hint=seed % 3,
        faults=Faults(delay_ms=30),
    )
    assert overlay_faults(swarm, graph, travel_table_ms(graph)) == []


@pytest.mark.parametrize("seed", range(4))
def test_the_overlay_keeps_up_with_a_working_fleet(seed):
    draw, graph = random.Random(seed), grid(12, seed)
    table_ms = travel_table_ms(graph)
    homes = draw.choices(range(144), k=14)
    swarm = swarm_on(graph, homes, rules=BRISK, seed=seed)
    swarm.schedule(busy_hour(graph, draw))
    for _ in range(25):
        swarm.run_for(77.7)
        for _ in range(3):  # a unit may have moved just now
            if faults := overlay_faults(swarm, graph, table_ms):
                swarm.run_for(3)
        assert faults == []
        for agent in swarm.agents.values():
            ahead = agent.vehicle.status.trip.ahead(swarm.network.now_s)[0]
            assert table_ms[agent.overlay.site.vertex, ahead] <= 90_000


def test_only_greetings_go_to_strangers_and_the_broker_carries_no_peer_traffic():
    draw, graph = random.Random(1), grid(12, 1)
    faults = Faults(loss=0.1, delay_ms=50, crashes_per_day=100, partitions_per_day=50)
    fleet = fleet_at(graph, draw.choices(range(144), k=14))
    swarm = VirtualSwarm(region_of(graph, rules=BRISK), fleet, faults=faults)
    seen = {"stranger": set(), "neighbour": set(), "to broker": set(), "from broker": set()}

    been_beyond = set()  # a packet may still be sent again once the silence has ended

    def log(node, send):
        if send.packet.detour:
            assert send.to != wire.BROKER or not send.packet.detour.ahead
            return
        if node.name == wire.BROKER:
            link = "from broker"
        elif send.to == wire.BROKER:
            link = "to broker"
        else:
            overlay = swarm.agents[node.name].overlay
            beyond = [s.unit for unit in overlay.silent for s in overlay.peers[unit].neighbours]
            been_beyond.update((node.name, unit) for unit in beyond)
            is_late = send.packet.is_repeat and (node.name, send.to) in been_beyond
            link = "neighbour" if is_late or send.to in (*overlay.peers, *beyond) else "stranger"
        seen[link].update([type(message) for message in send.packet.messages] or [None])

    swarm.network.on_send = log
    swarm.serve(busy_hour(graph, draw, 25))
    # Besides greetings: acknowledgements, the search for lost peers, a broker's reminders, and
    # whatever goes round a silent neighbour.
    assert (
        {wire.Hello}
        <= seen["stranger"]
        <= {*(wire.Hello, wire.Interests, None, wire.Ping, wire.Pong, wire.Reminder)}
        | {wire.Consent}  # the answer to a trade that has just ended the link
    )
    assert seen["neighbour"] >= {wire.Relay, wire.IncomingCall, wire.Custody}
    assert seen["to broker"] == {
        *(wire.Join, wire.Reports, wire.Custody, wire.LinkHealth, wire.Ping, wire.Pong, None)
    }
    assert seen["from broker"] <= {
        *(wire.Welcome, wire.IncomingCall, wire.Close, wire.Amend, wire.Probe, None),
        *(wire.Ping, wire.Pong, wire.Reminder, wire.Covered),
    }


def test_results_do_not_depend_on_which_unit_the_broker_hands_a_call_to():
    graph = grid(12, 2, times_s=range(20, 90))
    homes = random.Random(2).sample(range(144), 12)
    vertices = random.Random(3).choices(range(144), k=25)
    calls = [
        call_at(graph, f"c{index}", vertex, 60 + 97 * index, on_scene_s=600)
        for index, vertex in enumerate(vertices)
    ]
    outcomes, entry_points = [], []
    for seed, hint in [(0, True), (1, False), (2, False)]:
        swarm = swarm_on(graph, homes, rules=parked_rules(), seed=seed, hint=hint)
        entries = []
        swarm.network.on_send = lambda node, send, entries=entries: entries.extend(
            send.to
            for message in send.packet.messages
            if node.name == wire.BROKER and isinstance(message, wire.IncomingCall)
        )
        swarm.serve(calls)
        outcomes.append(swarm.record().calls)
        entry_points.append(tuple(entries))
    assert len(set(entry_points)) == 3
    for hinted, *others in zip(*outcomes, strict=True):
        for other in others:
            assert other.unit == hinted.unit
            assert other.arrived_s == pytest.approx(hinted.arrived_s, abs=0.5)


def test_a_move_whose_notice_was_lost_is_learnt_from_a_third_unit():
    graph = grid(6, one_way_share=0)
    swarm = swarm_on(graph, [0, 5, 32], rules=parked_rules())
    mover, third, unaware = (swarm.agents[unit] for unit in swarm.fleet)

    def move(agent, vertex):
        agent.overlay.move(vertex, vertex)
        swarm.network.give(swarm.network.nodes[agent.context.name])
        swarm.run_for(5)

    for _ in range(30):  # until its links count as clean
        move(mover, 1)
        move(mover, 0)
    swarm.cut([("U00", "U02")], 1, is_silent=True)
    move(mover, 6)
    move(third, 11)
    assert unaware.overlay.peers["U00"].site.vertex == 0
    swarm.run_for(30)
    assert overlay_faults(swarm, graph, travel_table_ms(graph)) == []


def test_a_unit_that_joins_a_neighbour_at_a_junction_meets_the_unit_that_has_the_cell_there():
    graph, types = line(21), ["engine", "ALS", "ALS", "engine", "engine", "ALS"]
    kinds = UnitType("ALS", count=3), UnitType("engine", count=3, repositions=False)
    rules = structs.replace(parked_rules(), unit_types=kinds)
    swarm = swarm_on(graph, [0, 0, 12, 3, 7, 5], types=types, rules=rules)

    def move(unit, vertex, post):
        swarm.agents[unit].overlay.move(vertex, post)
        swarm.network.give(swarm.network.nodes[unit])
        swarm.run_for(60)

    move("U05", 5, 20)  # so that nothing leads U02 to U00 when it drops U04
    move("U02", 11, 12)
    assert set(swarm.agents["U02"].neighbours) == {"U01", "U04", "U05"}
    move("U02", 0, 12)
    assert overlay_faults(swarm, graph, travel_table_ms(graph)) == []
