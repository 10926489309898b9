"""HTTPS with certificates from `deploy`, and with a user's own, which OpenSSL makes here."""

import logging
import shutil
import ssl
import subprocess
from contextlib import ExitStack

import pytest
import requests
import yaml
from aiohttp import ClientSession, web

from ambuswarm.core.errors import InputError
from ambuswarm.launch.deploy import certificates
from ambuswarm.launch.local.supervisor import reserve_address
from ambuswarm.runtime.addresses import Endpoint
from ambuswarm.runtime.http import serving
from ambuswarm.runtime.tls import ServerCertificate
from support.fleets import deploy, missing, run, town, write_scenario
from support.machines import running_bundle
from support.processes import DEADLINE_S, wait_until

pytestmark = pytest.mark.skipif(bool(missing("openssl")), reason=missing("openssl"))

UNITS = {"R": 0, "S": 63}
HOSTS = {"broker": "hq.example", "R": "10.0.0.1", "S": "10.0.0.2"}


def openssl(*words):
    return subprocess.run(["openssl", *map(str, words)], capture_output=True).returncode == 0


def own_pair(folder, *, days=90, password=None):
    folder.mkdir(exist_ok=True)
    certificate, key = folder / "tls.crt", folder / "tls.key"
    assert openssl(
        *["req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"],
        *["-subj", "/CN=own", "-addext", "subjectAltName=IP:127.0.0.1", "-days", days],
        *(["-passout", f"pass:{password}"] if password else ["-nodes"]),
        *["-out", certificate, "-keyout", key],
    )
    return certificate, key


def is_valid(fleet, name, *checks):
    strictly = "verify", "-x509_strict", "-purpose", "sslserver", "-CAfile", fleet / "ca.crt"
    return openssl(*strictly, *checks, fleet / "bundles" / name / "tls.crt")


@pytest.fixture
def scenario(tmp_path):
    return write_scenario(tmp_path, UNITS)


def test_each_server_gets_a_certificate_for_its_own_names_alone(scenario):
    hosts, fleet = scenario.parent / "hosts.csv", scenario.parent / "fleet"
    hosts.write_text(
        "name,host,vehicle,web_host\nbroker,hq.example,,\nR,10.0.0.1,real,cab.local\nS,10.0.0.2,,"
    )
    assert run("deploy", scenario, "--hosts", hosts, "--out", fleet, "--tls") == 0
    assert is_valid(fleet, "broker", "-verify_hostname", "hq.example")
    assert is_valid(fleet, "R", "-verify_hostname", "cab.local", "-verify_ip", "10.0.0.1")
    assert not is_valid(fleet, "R", "-verify_hostname", "hq.example")
    assert not list(fleet.glob("bundles/S/*.crt"))
    assert {path.stat().st_mode & 0o777 for path in fleet.rglob("*.key")} == {0o600}
    service = (fleet / "bundles" / "R" / "ambuswarm-R.service").read_text()
    assert " --tls-key ${CREDENTIALS_DIRECTORY}/tls.key\nSyslog" in service
    assert "LoadCredential=tls.key:/opt/ambuswarm/bundles/R/tls.key\n" in service
    secrets = yaml.safe_load((fleet / "kustomization.yaml").read_text())["secretGenerator"]
    assert "bundles/broker/tls.key" in secrets[0]["files"]
    assert "scheme: HTTPS" in (fleet / "kubernetes.yaml").read_text()


def test_a_certificate_is_kept_until_its_host_changes_or_its_end_is_near(scenario, monkeypatch):
    def held(hosts, *flags):
        fleet = deploy(scenario, hosts, *flags)
        assert "TLS_CERT" in (fleet / "bundles" / "broker" / "settings.env").read_text()
        assert is_valid(fleet, "broker", "-verify_hostname", hosts["broker"])
        return (fleet / "bundles" / "broker" / "tls.crt").read_text()

    moved = HOSTS | {"broker": "new.example"}
    first = held(HOSTS, "--tls")
    assert held(HOSTS) == first
    second = held(moved)
    assert second != first
    monkeypatch.setattr(certificates, "_RENEW_AHEAD", certificates._SERVER_LIFE)
    assert held(moved) != second
    fleet = deploy(scenario, HOSTS, "--no-tls")
    assert not list(fleet.rglob("*.crt"))
    assert "TLS" not in (fleet / "bundles" / "broker" / "settings.env").read_text()


def test_a_users_own_certificate_in_a_bundle_is_used_and_never_replaced(scenario):
    bundle = deploy(scenario, HOSTS) / "bundles" / "broker"
    certificate, _ = own_pair(bundle)
    before = certificate.read_text()
    for flags in [], ["--tls"], ["--no-tls"]:
        deploy(scenario, HOSTS, *flags)
        assert certificate.read_text() == before
        assert "AMBUSWARM_TLS_KEY='tls.key'" in (bundle / "settings.env").read_text()


def test_files_that_cannot_be_served_are_refused_with_the_cause(tmp_path):
    certificate, key = own_pair(tmp_path / "one")
    for pair, cause in [
        ((key, key), "holds no certificate"),
        ((certificate, None), "holds no private key"),
        ((certificate, tmp_path / "absent"), "Cannot read"),
        ((certificate, own_pair(tmp_path / "other")[1]), "key values mismatch"),
        (own_pair(tmp_path / "locked", password="a password"), "has a password"),
    ]:
        with pytest.raises(InputError, match=cause):
            ServerCertificate(*pair)


async def test_a_renewed_certificate_is_served_without_a_restart(tmp_path, caplog):
    async def answers(trusted):
        context = ssl.create_default_context(cafile=trusted)
        async with ClientSession() as session, session.get(url, ssl=context) as answer:
            return answer.status == 404

    caplog.set_level(logging.WARNING)
    old, new = own_pair(tmp_path / "old", days=3), own_pair(tmp_path / "new")
    live = [shutil.copy(path, tmp_path / path.name) for path in old]
    certificate = ServerCertificate(*live)
    async with serving(web.Application(), Endpoint("127.0.0.1", 0), None, certificate) as address:
        url = f"https://{address}"
        assert await answers(old[0])
        assert "tls.crt expires on" in caplog.text
        shutil.copy(new[0], live[0])  # and not yet its key
        certificate.refresh()
        assert "Keeping the certificate" in caplog.text
        assert await answers(old[0])
        shutil.copy(new[1], live[1])
        certificate.refresh()
        assert await answers(new[0])


def test_a_call_reaches_a_crew_over_https_and_clients_verify_it(tmp_path, capsys):
    def refusal(*flags):
        assert run("status", *token, *flags) == 2
        return " ".join(capsys.readouterr().err.split())

    def order():
        with requests.Session() as session:
            session.trust_env = False
            secret = (fleet / "bundles" / "R" / "crew.token").read_text().strip()
            session.headers["Authorization"] = f"Bearer {secret}"
            url = f"https://{crew}/api/crew"
            return session.get(url, verify=fleet / "ca.crt", timeout=DEADLINE_S).json()["order"]

    with ExitStack() as stack:
        broker, unit, http, crew = (str(reserve_address(stack)) for _ in range(4))
        hosts, flags = {"broker": broker, "R": unit}, ["--http", http, "--crew", crew, "--tls"]
        fleet = deploy(write_scenario(tmp_path, {"R": 0}), hosts, *flags, real=["R"])
        stack.enter_context(running_bundle(fleet, "broker"))
        stack.enter_context(running_bundle(fleet, "R", "--gpsd", str(reserve_address(stack))))
        token = "--token-file", fleet / "bundles" / "broker" / "http.token"
        secure = "--url", f"https://{http}"
        trusting = *secure, "--ca-file", fleet / "ca.crt"
        wait_until(lambda: run("call", *town().position(9), "--id", "c", *token, *trusting) == 0)
        assert wait_until(order)["id"] == "c"
        assert "is not trusted" in refusal(*secure)
        assert "is not trusted" in refusal(*secure, "--ca-file", own_pair(tmp_path / "own")[0])
        assert "holds no certificate" in refusal(*secure, "--ca-file", fleet / "compose.yaml")
        assert "write https://" in refusal("--url", http)
    assert "Traceback" not in (tmp_path / "machines" / "broker.log").read_text()
