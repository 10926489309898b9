import shutil
from pathlib import Path

import pytest

from ambuswarm.launch.deploy.folder import FleetFolder
from ambuswarm.scenario.kit import open_kit
from ambuswarm.wire.keys import OPERATOR, open_keyring
from support.fleets import run
from support.live import vacant_address
from support.machines import running_bundle
from support.processes import wait_until


@pytest.fixture
def fleet(tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "fleet-v1", tmp_path / "fleet")
    for secret in folder.rglob("*.key"):
        secret.chmod(0o600)  # git keeps no such mode
    return folder


def test_the_operator_can_still_amend_the_list_that_a_unit_holds(fleet):
    folder, keyring = FleetFolder(fleet), open_keyring(fleet / "bundles" / "A")
    assert (folder.members(), folder.revoked()) == (["A", "broker"], ["Gone"])
    assert folder.roster().addresses["A"] == "a.example:7701"
    assert (keyring.name, keyring.edition, keyring.key_of("Gone")) == ("A", 2, None)
    assert keyring.key_of(OPERATOR) == folder.operator.keyring().public_key
    assert run("keys", "add", fleet, "B") == 0
    assert keyring.refresh()
    assert keyring.key_of("B") == open_keyring(fleet / "bundles" / "B").public_key


def test_the_bundle_follows_a_rotated_key_which_can_be_rotated_again(fleet):
    keyring, operator = open_keyring(fleet / "bundles" / "A"), fleet / "operator"
    shutil.copytree(Path(__file__).parent / "operator-v2", operator, dirs_exist_ok=True)
    (operator / "operator.key").chmod(0o600)
    assert keyring.adopt((operator / "allow-list.json").read_bytes())
    assert run("keys", "rotate", fleet) == 0
    assert keyring.refresh()
    assert keyring.edition == 4


def test_the_bundle_still_starts(fleet):
    assert open_kit(fleet / "bundles" / "A").units[0].station.name == "place 0"
    with (
        vacant_address() as own,
        vacant_address() as broker,
        running_bundle(fleet, "A", "--bind", own, "--broker", broker),
    ):
        log = fleet.parent / "machines" / "A.log"
        wait_until(lambda: "told to use a.example:7701" in log.read_text())
        assert run("keys", "push", fleet, "--to", f"A={own}", "--timeout-s", 60) == 0


def test_revoking_a_unit_blocks_the_overlay_certificate_that_it_was_given(fleet):
    shutil.copytree(Path(__file__).parent / "overlay-v1", fleet, dirs_exist_ok=True)
    assert run("keys", "revoke", fleet, "A") == 0
    fingerprint = "350ed18f7a028b24bc13b84912934fad493e034bda47affcab5fdd1a55d8b2dc"
    assert fingerprint in (fleet / "operator" / "nebula" / "blocklist.yml").read_text()
