"""A user's own rule, inside the real agents."""

import gc
from dataclasses import replace
from types import FunctionType, ModuleType

import numpy as np
import pytest

import ambuswarm
from ambuswarm import Faults, InputError, swarm_with
from ambuswarm.agents.protocol.positioning import MOST_NOTES
from ambuswarm.core.rules import Positioning, Rules
from ambuswarm.core.service_centre import ServiceCentre
from support.policies import city_of
from support.swarms import call_now, orders, swarm_on, travel_table_ms
from support.towns import call_at, grid, line

STREETS = grid(8)
CITY = replace(city_of(STREETS, [0, 7, 27, 56, 63], hospitals=(30,)), call_seed=0)
FAULTS = Faults(loss=0.1, delay_ms=100, crashes_per_day=20)


def posts_of(swarm):
    return [agent.overlay.site.post for agent in swarm.agents.values()]


def stay(view):
    return view.post


def test_the_built_in_method_is_a_rule_like_any_other():
    class Wrapped:
        trades = True

        def __call__(self, view):
            return ServiceCentre()(view)

    own, usual = (
        ambuswarm.simulate(CITY, policy=policy, calls=8, seed=2, faults=FAULTS)
        for policy in (swarm_with(Wrapped), "swarm")
    )
    assert own.tracks.equals(usual.tracks)
    assert own.summary == usual.summary | {"policy": "swarm+Wrapped"}


def test_a_file_runs_by_name_and_no_trade_overrules_it(tmp_path):
    (tmp_path / "a+b.py").write_text("def go_home(view):\n    return view.home\n")
    policy = f"swarm+{tmp_path}/a+b.py:go_home"
    street = line(21)
    calls = [call_at(street, "far", 19, 100), call_at(street, "near", 1, 3000)]
    city = city_of(street, [0, 10, 20], calls, posts=(5, 10, 15), hospitals=())
    run = ambuswarm.simulate(city, policy=policy, trace=True)
    assert run.calls["response_s"].tolist() == pytest.approx([60, 60], abs=1)
    assert run.summary["policy"] == "swarm+go_home"
    moves = run.steps.query("change == 'moved'")
    assert set(zip(moves["unit"], moves["post"], strict=True)) == {("U00", 0), ("U02", 20)}

    run = ambuswarm.compare(
        CITY, policies=[policy, "nearest"], replications=2, calls=5, warm_up_calls=0, workers=1
    )
    assert "swarm+go_home" in {row["policy"] for row in run.table()}


def test_the_cell_is_the_demand_that_the_unit_reaches_first():
    graph, views = grid(8, times_s=range(20, 200)), {}
    swarm = swarm_on(graph, [0, 7, 27, 56, 63], rule=lambda v: views.update({v.unit: v}) or v.post)
    times_ms = travel_table_ms(graph)[posts_of(swarm)]
    for row, view in zip(times_ms, map(views.get, swarm.agents), strict=True):
        points, shares, drives_s = view.cell
        assert sorted(points) == np.flatnonzero(row == times_ms.min(axis=0)).tolist()
        assert (drives_s.tolist(), set(shares)) == ((row[points] / 1000).tolist(), {1 / 64})
        assert view.drives_s(points) == drives_s.tolist()


def test_nothing_of_other_units_or_of_calls_can_be_reached_from_a_view():
    views = []
    swarm = swarm_on(line(61), range(0, 61, 10), rule=lambda view: views.append(view) or view.post)
    call_now(swarm, "call", 58)
    view = [view for view in views if view.unit == "U00"][-1]
    assert (view.neighbours, view.beyond) == ({"U01": 10}, [20])
    found, unseen = {}, [view]
    while unseen:
        if id(one := unseen.pop()) not in found:
            found[id(one)] = one
            is_code = isinstance(one, type | ModuleType | FunctionType)
            unseen += [] if is_code else gc.get_referents(one)
    kinds = {type(one).__name__ for one in found.values()}
    assert "Region" in kinds
    assert not kinds & {"Call", "Ambulance", "Context", "PeerInfo", "UnitSpec", "Network"}


@pytest.mark.parametrize("is_instance", [False, True])
def test_each_unit_has_its_own_memory_and_notes_spread_hop_by_hop_under_loss(is_instance):
    heard, lasts = {}, {}

    class Highest:
        def __init__(self):
            self.units = set()

        def __call__(self, view):
            self.units.add(view.unit)
            assert self.units == {view.unit}
            heard[view.unit] = set(view.notes)
            lasts[view.unit] = max(view.home, *view.notes.values(), 0)
            view.publish(np.int64(lasts[view.unit]))
            return view.post

    rule = Highest() if is_instance else Highest
    swarm_on(line(41), range(0, 41, 10), rule=rule, faults=Faults(loss=0.2), settle_s=300)
    assert list(lasts.values()) == [40] * 5
    assert heard["U02"] == {"U01", "U03"}


def test_notes_that_answer_notes_come_to_an_end():
    def chatter(view):
        view.publish(1 + max(view.notes.values(), default=0))
        return view.post

    swarm = swarm_on(line(11), [0, 10], rule=chatter, settle_s=600)
    notes = [int(agent.overlay.note) for agent in swarm.agents.values()]
    assert MOST_NOTES <= max(notes) <= 2 * MOST_NOTES


@pytest.mark.parametrize(("extra_s", "sent"), [(350, "U00"), (370, "U01")])
def test_an_extra_cost_counts_for_an_urgent_call_too(extra_s, sent):
    class Reluctant:
        __call__ = staticmethod(stay)

        def extra_cost_s(self, view):
            return extra_s if view.unit == "U00" else 0

    swarm = swarm_on(line(11), [0, 10], rule=Reluctant)
    call_now(swarm, "call", 2)
    assert orders(swarm) == {sent: "call"}


def test_a_cost_that_rises_with_an_order_does_not_pass_the_call_around():
    class Fickle(ServiceCentre):
        def extra_cost_s(self, view):
            return 0 if view.state == "idle" else 3000

    street = line(41)
    city = city_of(street, [0, 1], [call_at(street, "call", 40, 100)], demand={0: 1, 1: 1})
    assert len(ambuswarm.simulate(city, policy=swarm_with(Fickle)).responses) == 1


def test_a_learnt_policy_runs_inside_the_agents():
    envs = pytest.importorskip("ambuswarm.study.envs")
    rule = envs.as_rule(lambda observation, mask: 1, local=True, ask="idle")
    assert posts_of(swarm_on(line(11), [0], stations=(0, 4, 9), rule=rule)) == [4]


class Costly(ServiceCentre):
    def extra_cost_s(self, view):
        return -1


class Unmade(ServiceCentre):
    def __init__(self, size):
        pass


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda view: 1 / 0, r"unit U0\d at \d+ s: .*test_unit_rules.py, line \d+: ZeroDivision"),
        (lambda view: exit(), "SystemExit"),
        (lambda: 0, "s: TypeError: .* takes 0 positional arguments"),
        (lambda view: None, "returned None, which is no post"),
        (lambda view: "home", "returned 'home', which is no post"),
        (lambda view: True, "returned True"),
        (lambda view: 64, "returned 64"),
        (lambda view: 2.0, "returned 2.0"),
        (lambda view: np.arange(2), "returned array"),
        (lambda view: 1, "vertex 1, which is not among the scenario's posts"),
        (lambda view: (view.home, float("nan")), "a gain of nan"),
        (lambda view: view.publish("x" * 199), r"line \d+: ValueError: A note may have 200 bytes"),
        (lambda view: view.publish(view), "A note must be JSON"),
        (Costly, "extra_cost_s returned -1, not from 0 to 3,600 s"),
        (Unmade, "Unmade failed .* missing 1 required"),
        (dict, "is not a rule"),
        (3, "is not a rule"),
    ],
)
def test_a_faulty_rule_stops_a_study(rule, message):
    city = replace(city_of(STREETS, [0, 63], posts=(0, 5, 63)), call_seed=0)
    with pytest.raises(InputError, match=message):
        ambuswarm.simulate(city, policy=swarm_with(rule), calls=1)


def test_a_rule_that_would_never_run_is_refused():
    parked = city_of(STREETS, [0], rules=Rules(positioning=Positioning(enabled=False)))
    with pytest.raises(InputError, match="stay would never be asked"):
        ambuswarm.simulate(parked, policy=swarm_with(stay))
    with pytest.raises(InputError, match=r"swarm_with\(rule\)"):
        ambuswarm.simulate(parked, policy=stay)
    with pytest.raises(InputError, match=r"as FILE\.py:NAME, not as 'home'"):
        ambuswarm.simulate(parked, policy="swarm+home")
