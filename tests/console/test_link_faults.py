"""Bad links, made in the simulator, as the broker's views show them."""

from types import SimpleNamespace
from unittest.mock import Mock

from ambuswarm.console.alerts import troubles
from ambuswarm.console.views import link_faults
from ambuswarm.viewer.views import LinkFault
from ambuswarm.wire.messages import BROKER
from support.swarms import parked_rules, swarm_on
from support.towns import call_at, grid, region_of

UNITS = ("U00", "U01", "U02")


def shown_during(links):
    """Each unit's faults while the links are cut. None may outlast the cut."""
    graph = grid(4, 0)
    swarm = swarm_on(graph, [0, 3, 13], rules=parked_rules())
    shell = SimpleNamespace(name=BROKER, intake=swarm.intake)

    def shown():
        return {unit: faults for unit in UNITS if (faults := link_faults(shell, unit))}

    assert shown() == {}
    swarm.cut(links, 120)
    swarm.submit(call_at(graph, "c", 0, swarm.network.now_s, on_scene_s=3000))
    swarm.run_for(60)
    during = shown()
    swarm.run_for(180)
    assert shown() == {}
    return during


def test_a_unit_that_no_peer_hears():
    assert shown_during([("U00", "U01"), ("U00", "U02")]) == {
        "U00": [LinkFault("no_peers"), LinkFault("one_way", ("U01", "U02"))]
    }


def test_a_unit_with_no_peers_is_a_trouble_to_alert():
    graph = grid(4, 0)
    swarm = swarm_on(graph, [0, 3, 13], rules=parked_rules())
    clock = SimpleNamespace(speed=0, now_s=lambda: swarm.network.now_s)
    shell = Mock(intake=swarm.intake, clock=clock, region=region_of(graph), map_path=None)
    swarm.cut([("U00", "U01"), ("U00", "U02")], 120)
    swarm.submit(call_at(graph, "c", 0, swarm.network.now_s, on_scene_s=3000))
    swarm.run_for(60)
    assert [alert.id for alert in troubles(shell)] == ["unit_isolated:U00"]


def test_neighbours_that_go_through_a_third():
    assert shown_during([("U00", "U01"), ("U01", "U00")]) == {
        "U00": [LinkFault("relayed", ("U01",))],
        "U01": [LinkFault("relayed", ("U00",))],
    }


def test_a_unit_that_the_broker_reaches_through_another():
    assert shown_during([(BROKER, "U00")]) == {"U00": [LinkFault("relayed", (BROKER,))]}


def test_a_unit_that_hears_nobody():
    shown = shown_during([(sender, "U00") for sender in (BROKER, "U01", "U02")])
    assert shown["U00"] == [LinkFault("one_way", (BROKER,))]
