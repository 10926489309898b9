"""`deploy --vpn nebula`, judged by Nebula's own programs."""

import json
import shutil
import subprocess

import pytest
import yaml

from support.fleets import deploy, missing, run, write_scenario

pytestmark = pytest.mark.skipif(bool(missing("nebula", "nebula-cert")), reason="needs Nebula")

UNITS = {"A": 9, "B": 14, "C": 49}
HOSTS = {"broker": "203.0.113.1", "broker-2": "[2001:db8::2]", "A": "van", "B": "pi", "C": "PI"}


@pytest.fixture
def scenario(tmp_path):
    return write_scenario(tmp_path, UNITS)


@pytest.fixture
def fleet(scenario):
    return deploy(scenario, HOSTS, "--vpn", "nebula")


def file_of(fleet, name, file):
    return fleet / "bundles" / name / "nebula" / file


def certificate(fleet, name):
    command = ["nebula-cert", "print", "-json", "-path", file_of(fleet, name, "host.crt")]
    return json.loads(subprocess.check_output(command))


def fingerprints(fleet):
    return {name: certificate(fleet, name)["fingerprint"] for name in HOSTS}


def blocked(fleet):
    (text,) = {path.read_text() for path in fleet.rglob("blocklist.yml")}
    return set(yaml.safe_load(text)["pki"]["blocklist"])


def overlay_files(fleet):
    return {path: path.read_bytes() for path in fleet.glob("bundles/*/nebula/*")}


def said(capsys):
    return " ".join("".join(capsys.readouterr()).split())


def deploy_again(fleet, *flags):
    folder = fleet.parent
    return run(
        "deploy", folder / "scenario.toml", "--hosts", folder / "hosts.csv", "--out", fleet, *flags
    )


def test_each_machine_has_its_own_address_and_settings_that_nebula_accepts(fleet):
    addresses = {name: certificate(fleet, name)["details"]["ips"][0] for name in HOSTS}
    assert addresses["B"] == addresses["C"]
    assert len(set(addresses.values())) == 4
    for name, address in addresses.items():
        subprocess.run([file_of(fleet, name, "start.sh"), "-test"], check=True, timeout=60)
        settings = (fleet / "bundles" / name / "settings.env").read_text()
        assert f"ADVERTISE='{address.removesuffix('/16')}:" in settings
        assert file_of(fleet, name, "host.key").stat().st_mode & 0o077 == 0
    assert [path.parent.parent.name for path in fleet.rglob("ca.key")] == ["operator"]
    config = yaml.safe_load(file_of(fleet, "B", "config.yml").read_text())
    assert config["static_host_map"] == {
        "172.29.0.1": ["203.0.113.1:4242"],
        "172.29.0.2": ["[2001:db8::2]:4242"],
    }
    assert [rule["port"] for rule in config["firewall"]["inbound"]] == ["any", 7701, 7702]


@pytest.mark.skipif(bool(missing("systemd-analyze")), reason="needs systemd")
def test_systemd_accepts_the_service(fleet):
    command = ["systemd-analyze", "verify", file_of(fleet, "A", "nebula-ambuswarm.service")]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "ambuswarm" not in done.stdout + done.stderr


def test_deploying_again_keeps_every_key_and_address_when_a_unit_is_added(fleet, tmp_path):
    before = overlay_files(fleet)
    scenario = write_scenario(tmp_path, {"New": 3} | UNITS)
    deploy(scenario, {"New": "another"} | HOSTS)
    assert before.items() < overlay_files(fleet).items()
    assert certificate(fleet, "New")["details"]["ips"] == ["172.29.0.5/16"]


def test_revoking_blocks_the_certificate_for_good_and_a_new_key_brings_another(fleet, capsys):
    before = fingerprints(fleet)
    assert blocked(fleet) == set()
    assert run("keys", "revoke", fleet, "A") == 0
    assert "systemctl reload nebula-ambuswarm" in said(capsys)
    assert (blocked(fleet), fingerprints(fleet)) == ({before["A"]}, before)
    assert run("keys", "add", fleet, "A") == 0
    second = fingerprints(fleet)["A"]
    assert deploy_again(fleet) == 0
    assert (blocked(fleet), fingerprints(fleet)) == ({before["A"]}, before | {"A": second})
    assert run("keys", "add", fleet, "A", "--replace") == 0
    assert blocked(fleet) == {before["A"], second}
    assert fingerprints(fleet)["A"] not in blocked(fleet)


def test_a_unit_that_shared_the_revoked_ones_machine_gets_a_new_certificate(fleet, capsys):
    before = fingerprints(fleet)
    assert run("keys", "revoke", fleet, "B") == 0
    assert "new overlay certificate: 'C'" in said(capsys)
    assert blocked(fleet) == {before["B"]}
    assert fingerprints(fleet)["C"] != before["C"]


def test_a_unit_that_has_moved_takes_both_of_its_certificates_with_it(fleet, scenario):
    first = fingerprints(fleet)["A"]
    deploy(scenario, HOSTS | {"A": "new-van"})
    second = fingerprints(fleet)["A"]
    assert run("keys", "revoke", fleet, "A") == 0
    assert len(blocked(fleet) & {first, second}) == 2


def test_without_nebula_nothing_is_written_but_a_unit_can_still_be_revoked(
    fleet, monkeypatch, capsys, tmp_path
):
    revoked = fingerprints(fleet)["A"]
    monkeypatch.setenv("PATH", str(tmp_path))
    assert deploy_again(tmp_path / "other", "--vpn", "nebula") == 2
    assert "apt install nebula" in said(capsys)
    assert not (tmp_path / "other").exists()
    assert run("keys", "revoke", fleet, "A") == 0
    assert blocked(fleet) == {revoked}
    script = ["/bin/sh", file_of(fleet, "B", "start.sh")]
    done = subprocess.run(script, capture_output=True, text=True, check=False)
    assert (done.returncode, "apt install nebula" in done.stderr) == (2, True)


def test_the_overlay_can_be_moved_turned_off_and_turned_on(fleet, capsys):
    assert run("keys", "revoke", fleet, "A") == 0
    revoked = blocked(fleet)
    assert deploy_again(fleet, "--vpn-network", "10.9.8.0/24") == 0
    assert deploy_again(fleet) == 0
    assert certificate(fleet, "B")["details"]["ips"] == ["10.9.8.4/24"]
    assert deploy_again(fleet, "--vpn", "none") == 0
    assert "Every process has a new address" in said(capsys)
    assert deploy_again(fleet) == 0
    assert not list(fleet.glob("bundles/*/nebula"))
    assert "ADVERTISE='pi:7701'" in (fleet / "bundles" / "B" / "settings.env").read_text()
    assert deploy_again(fleet, "--vpn", "nebula") == 0
    assert blocked(fleet) == revoked


def test_a_lost_authority_is_named_and_then_replaced(fleet, capsys):
    before = fingerprints(fleet)
    shutil.rmtree(fleet / "operator" / "nebula")
    assert run("keys", "revoke", fleet, "A") == 2
    assert "The allow-list has changed" in said(capsys)
    assert deploy_again(fleet) == 0
    assert "new overlay certificate: 'broker'" in said(capsys)
    assert [name for name, it in fingerprints(fleet).items() if it == before[name]] == ["A"]


@pytest.mark.parametrize(
    ("network", "cause"),
    [
        ("10.0.0.1/8", "not an IPv4 network"),
        ("fd00::/64", "not an IPv4 network"),
        ("10.0.0.0/30", "too small"),
        ("203.0.113.0/24", "public address"),
    ],
)
def test_a_network_that_cannot_serve_is_refused_and_changes_nothing(fleet, capsys, network, cause):
    before = overlay_files(fleet)
    assert deploy_again(fleet, "--vpn-network", network) == 2
    assert cause in said(capsys)
    assert overlay_files(fleet) == before


def test_a_single_lighthouse_is_pointed_out(scenario, capsys):
    deploy(scenario, HOSTS | {"broker-2": HOSTS["broker"]}, "--vpn", "nebula")
    assert "only one lighthouse" in said(capsys)
