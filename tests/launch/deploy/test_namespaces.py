"""Secured fleets, from `deploy`'s bundles, on machines whose links fail and heal."""

import re
import signal
from contextlib import ExitStack

from support.dispatchers import Dispatcher, edition_on, log_of
from support.fleets import deploy, run, write_scenario
from support.machines import Network, running_bundle
from support.processes import wait_until

WEST = {"W1": 1, "W2": 6, "W3": 17, "W4": 22}
EAST = {"E1": 41, "E2": 46, "E3": 57, "E4": 62}
SPEED = 60
RULES = "[dispatch]\norder_patience_s = 5\n[positioning]\nenabled = false\npost_patience_s = 5\n"


def test_every_call_is_served_across_a_partition(tmp_path):
    units = WEST | EAST
    with ExitStack() as stack:
        network = Network(["broker", *units], stack)
        scenario = write_scenario(tmp_path, units, more=RULES)
        fleet = deploy(scenario, network.addresses, "--http", "0.0.0.0:7780")
        processes = {
            name: stack.enter_context(
                running_bundle(fleet, name, *flags, inside=network.inside(name))
            )
            for name, *flags in [*zip(units), ("broker", "--speed", SPEED)]
        }
        intake = Dispatcher(network, fleet)
        wait_until(lambda: intake.connected() == set(units))
        for token in (None, "not-the-fleets-token"):
            assert intake.ask("calls", token=token)[0] == 401
            assert intake.ask("calls", {"lat": 10, "lon": 20}, token=token)[0] == 401

        for call_id in [intake.send(0), intake.send(39)]:
            intake.once(call_id, "cleared_s")
        in_progress = intake.send(63, on_scene_s=10 * SPEED)
        busy = intake.once(in_progress, "arrived_s")["unit"]
        assert busy in EAST

        network.cut_off(EAST)
        unnoticed = intake.send(56)  # before anyone knows of the cut
        wait_until(lambda: intake.connected() == set(WEST))
        assert intake.once(intake.send(48), "cleared_s")["unit"] in WEST
        assert intake.once(unnoticed, "cleared_s")["unit"] in WEST
        wait_until(lambda: "State: idle" in log_of(fleet, busy).split(in_progress)[-1])
        assert intake.ask(f"calls/{in_progress}")[1]["cleared_s"] is None
        assert run("keys", "revoke", fleet, "E1") == 0
        assert network.at_switch(run, "keys", "push", fleet, "--to", "W1", "--timeout-s", 60) == 0

        healed_s = intake.now_s()
        network.heal()
        allowed = set(units) - {"E1"}
        wait_until(lambda: intake.connected() == allowed)
        for name in allowed:
            wait_until(lambda name=name: edition_on(fleet, name) == 2)
        assert intake.once(in_progress, "cleared_s")["cleared_s"] < healed_s
        # An offer that was queued behind the cut may send a unit out for a moment. It drives back.
        home_s = intake.now_s() + 300
        wait_until(lambda: intake.now_s() > home_s)
        assert intake.once(intake.send(EAST["E3"]), "arrived_s")["unit"] == "E3"
        assert intake.once(intake.send(EAST["E1"]), "arrived_s")["unit"] != "E1"

        for call_id in intake.sent:
            assert intake.once(call_id, "cleared_s")["state"] == "cleared"
        assert intake.ask("status")[1]["calls"] == len(intake.sent) == 7
        assert intake.connected() == allowed
        for child in processes.values():
            child.send_signal(signal.SIGTERM)
        assert {child.wait(60) for child in processes.values()} == {0}
        assert not [name for name in processes if "Traceback" in log_of(fleet, name)]


def test_calls_are_served_round_failed_links(tmp_path, capsys):
    units = {"A": 9, "B": 14, "C": 49, "D": 54}
    with ExitStack() as stack:
        network = Network(["broker", *units], stack)
        scenario = write_scenario(tmp_path, units, more=RULES)
        fleet = deploy(scenario, network.addresses, "--http", "0.0.0.0:7780")
        for name, *flags in [*zip(units), ("broker", "--speed", 10)]:
            stack.enter_context(running_bundle(fleet, name, *flags, inside=network.inside(name)))
        intake = Dispatcher(network, fleet)
        wait_until(lambda: intake.connected() == set(units) and intake.now_s() > 0)
        assert intake.check() == 0

        # The nearest unit reaches the broker and no peer. It must not sit on the second call.
        network.cut_between("A", "BCD")
        assert intake.once(intake.send(units["A"], on_scene_s=1e5), "arrived_s")["unit"] == "A"
        second = intake.send(units["A"] + 1)
        assert intake.once(second, "unit")["unit"] != "A"
        wait_until(lambda: intake.link_faults() == {"A": [{"kind": "no_peers", "peers": []}]})
        assert 'ambuswarm_link_faults{kind="no_peers",unit="A"} 1.0' in intake.metrics()
        assert intake.check() == 1
        assert "PROBLEM: A has no peers." in capsys.readouterr().out
        assert intake.ask(f"calls/{second}/cancel", {})[0] == 200
        network.heal()
        wait_until(lambda: not intake.link_faults())

        # All between the broker and D now goes through a third process, under that one's key.
        network.cut_between(["broker"], "D")
        relayed = {"D": [{"kind": "relayed", "peers": ["broker"]}]}
        wait_until(lambda: intake.link_faults() == relayed and "D" in intake.connected())
        assert intake.once(intake.send(units["D"], on_scene_s=1), "cleared_s")["unit"] == "D"
        network.heal()
        wait_until(lambda: not intake.link_faults())
        assert intake.check() == 0
        for name in network.addresses:
            assert not re.search("Traceback|Dropped a message|refused", log_of(fleet, name))
