import base64
import json
import os
import shutil
import stat
import subprocess
import sys

import pytest
import yaml

from ambuswarm.console.tokens import read_tokens
from ambuswarm.launch.deploy.folder import FleetFolder, slug_of
from ambuswarm.scenario.kit import open_kit
from ambuswarm.wire.keys import open_keyring
from support.fleets import deploy, missing, run, town, write_scenario

AWKWARD = 'Médic "7" $HOME %h/../it\'s'
UNITS = {"A1": 0, "B2": 63, AWKWARD: 7}
HOSTS = {"broker": "hq.example", "A1": "10.0.0.1", "B2": "fd00::2", AWKWARD: "10.0.0.1"}


def needs(*programs):
    return pytest.mark.skipif(bool(missing(*programs)), reason=missing(*programs))


def output_of(*command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    scenario = write_scenario(tmp_path_factory.mktemp("town"), UNITS)
    before = os.umask(0o077)
    try:
        return deploy(scenario, HOSTS, real=["A1", AWKWARD])
    finally:
        os.umask(before)


@pytest.fixture
def fleet(written, tmp_path):
    """A copy to change, beside its scenario."""
    shutil.copytree(written.parent, tmp_path / "town")
    return tmp_path / "town" / "fleet"


def again(fleet, units=UNITS, hosts=HOSTS, *flags, **scenario):
    deploy(write_scenario(fleet.parent, units, **scenario), hosts, *flags, real=["A1", AWKWARD])


def test_each_secret_is_in_one_file_that_only_its_owner_can_read(written):
    files = files_in(written)
    secret_files = [path for path in files if path.suffix in (".key", ".token")]
    assert len(secret_files) == 1 + len(HOSTS) + 3
    for path in secret_files:
        text = path.read_text()
        secret = json.loads(text)["secret"] if path.suffix == ".key" else text.strip()
        assert [other for other in files if secret.encode() in files[other]] == [path]
        assert stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.parametrize("name", UNITS)
def test_a_bundle_is_whole_and_is_its_units_alone(written, name):
    bundle = written / "bundles" / slug_of(name)
    assert open_keyring(bundle).name == name
    assert [unit.id for unit in open_kit(bundle).units] == [name]
    for path in [bundle, *bundle.iterdir()]:
        is_secret = path.suffix in (".key", ".token")
        assert bool(path.stat().st_mode & stat.S_IROTH) != is_secret


def test_listeners_do_not_collide(written):
    def settings(name):
        lines = (written / "bundles" / slug_of(name) / "settings.env").read_text().splitlines()
        return {
            k.removeprefix("AMBUSWARM_"): v.strip("'") for k, v in (x.split("=") for x in lines[1:])
        }

    assert [settings(name)["BIND"] for name in UNITS] == [
        "0.0.0.0:7701",
        "[::]:7701",
        "0.0.0.0:7702",
    ]
    assert [settings(name).get("CREW") for name in UNITS] == [
        "127.0.0.1:7781",
        None,
        "127.0.0.1:7782",
    ]
    assert settings("broker")["HTTP"] == "127.0.0.1:7780"
    assert settings("B2")["BROKER"] == "hq.example:7700"


@needs("systemd-analyze")
def test_systemd_accepts_the_units_without_a_warning(written):
    units = list(written.glob("bundles/*/*.service"))
    assert len(units) == len(HOSTS)
    report = output_of("systemd-analyze", "verify", *units)
    assert "ambuswarm" not in report


def test_the_compose_file_follows_its_schema(written):
    path = written / "compose.yaml"
    output_of(
        sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", path
    )
    services = yaml.safe_load(path.read_text())["services"]
    names = [open_keyring(written / s["volumes"][0].split(":")[0]).name for s in services.values()]
    assert names == list(HOSTS)
    for label, service in services.items():
        assert service["environment"]["AMBUSWARM_ADVERTISE"].startswith(f"{label}:")


def test_the_image_is_given_no_secret(written):
    ignored, *wanted = (written / ".dockerignore").read_text().split()
    sent = {path.name for pattern in wanted for path in written.glob(pattern.removeprefix("!"))}
    assert (ignored, sent) == ("*", {"kit.json", "map.ambumap", "posts.table"})


def test_the_manifests_follow_the_kubernetes_schema(written):
    from kubernetes_validate import utils, validate

    documents = list(yaml.safe_load_all((written / "kubernetes.yaml").read_text()))
    assert len(documents) == 2 * len(HOSTS)
    for document in documents:
        validate(document, utils.latest_version(), strict=True)


@needs("kubectl")
def test_kustomize_gives_each_pod_its_own_secret(written):
    documents = list(yaml.safe_load_all(output_of("kubectl", "kustomize", written)))
    secrets = {d["metadata"]["name"]: d["data"] for d in documents if d["kind"] == "Secret"}
    pods = [d["spec"]["template"]["spec"] for d in documents if d["kind"] == "StatefulSet"]
    assert len(pods) == len(HOSTS)
    for pod in pods:
        key = base64.b64decode(secrets[pod["volumes"][0]["secret"]["secretName"]]["secret.key"])
        environment = {item["name"]: item["value"] for item in pod["containers"][0]["env"]}
        unit = environment.get("AMBUSWARM_UNIT", "broker").replace("$$", "$")
        assert json.loads(key)["name"] == unit


def test_deploying_again_changes_nothing(fleet):
    before = files_in(fleet)
    again(fleet)
    assert files_in(fleet) == before


def test_a_unit_is_added_and_the_others_change_only_their_list(fleet, capsys):
    before = files_in(fleet / "bundles" / "A1")
    again(fleet, {"A0": 0} | UNITS, HOSTS | {"A0": "10.0.0.1"})
    assert "New keys: 'A0'" in capsys.readouterr().err
    after = files_in(fleet / "bundles" / "A1")
    assert [path.name for path in after if after[path] != before[path]] == ["allow-list.json"]
    old, new = fleet / "bundles" / "A1", fleet / "bundles" / "A0"
    assert open_keyring(old).key_of("A0") == open_keyring(new).public_key
    assert open_kit(old).region.config == open_kit(new).region.config


def test_a_second_broker_is_added_to_every_bundle_and_to_the_containers(fleet, capsys):
    token = (fleet / "bundles" / "broker" / "http.token").read_text()
    again(fleet, UNITS, HOSTS | {"broker-2": "standby"})
    assert "There is a new broker" in capsys.readouterr().err
    assert {path.read_text() for path in fleet.glob("bundles/*/http.token")} == {token}
    settings = (fleet / "bundles" / "B2" / "settings.env").read_text()
    assert "BROKER='hq.example:7700,broker-2=standby:7700'" in settings
    services = yaml.safe_load((fleet / "compose.yaml").read_text())["services"]
    second, unit = services["broker-2"], services["unit-a1"]
    assert (second["command"], second["ports"]) == (["broker"], ["127.0.0.1:7781:7780"])
    assert second["environment"]["AMBUSWARM_PEER"] == "broker:7700"
    assert unit["environment"]["AMBUSWARM_BROKER"] == "broker:7700,broker-2=broker-2:7700"


@pytest.mark.parametrize(
    ("flags", "first", "second"),
    [
        ([], "http://127.0.0.1:7780", "http://127.0.0.1:7781"),
        (["--http", "0.0.0.0:443", "--tls"], "https://hq.example:443", "https://[fd00::9]:443"),
    ],
)
def test_browsers_and_prometheus_are_told_where_each_broker_is(fleet, flags, first, second):
    again(fleet, UNITS, HOSTS | {"broker-2": "fd00::9"}, *flags)
    for name, peer in ("broker", f"broker-2={second}"), ("broker-2", f"broker={first}"):
        assert f"PEER_URL='{peer}'" in (fleet / "bundles" / name / "settings.env").read_text()
    services = yaml.safe_load((fleet / "compose.yaml").read_text())["services"]
    assert services["broker"]["environment"]["AMBUSWARM_PEER_URL"].endswith("//127.0.0.1:7781")
    job = yaml.safe_load((fleet / "prometheus.yml").read_text())["scrape_configs"][0]
    urls = [f"{one['labels']['__scheme__']}://{one['targets'][0]}" for one in job["static_configs"]]
    assert urls == [first, second]


@needs("promtool")
def test_prometheus_accepts_its_files(fleet, capsys):
    again(fleet, UNITS, HOSTS, "--tls")
    capsys.readouterr()
    assert run("tokens", "add", fleet, "prometheus") == 0
    (fleet / "bundles" / "prometheus.token").write_text(capsys.readouterr().out)
    assert "rules found" in output_of("promtool", "check", "config", fleet / "prometheus.yml")


def test_peoples_tokens_reach_every_brokers_bundle_and_outlast_a_deploy(fleet):
    def holders(bundle):
        return [token.name for token in read_tokens(fleet / "bundles" / bundle / "tokens.json")]

    assert run("tokens", "add", fleet, "Desk 1") == 0
    again(fleet, UNITS, HOSTS | {"broker-2": "standby"})
    assert holders("broker-2") == ["Desk 1"]
    assert run("tokens", "add", fleet, "Desk 2") == 0
    assert run("tokens", "revoke", fleet, "Desk 1") == 0
    assert holders("broker") == holders("broker-2") == ["Desk 2"]
    assert "bundles/broker-2/tokens.json" in (fleet / "kustomization.yaml").read_text()


def test_demand_points_are_kept_until_renewed(fleet, capsys):
    bundle, busier = fleet / "bundles" / "A1", "[calls]\nper_day = 999\n"
    before = open_kit(bundle).region.config.demand
    again(fleet, more=busier)
    assert "--renew-demand" in capsys.readouterr().err
    assert open_kit(bundle).region.config.demand == before
    again(fleet, UNITS, HOSTS, "--renew-demand", more=busier)
    assert "Copy every bundle" in capsys.readouterr().err
    assert open_kit(bundle).region.config.demand != before


def test_a_new_map_is_pointed_out(fleet, capsys):
    again(fleet, graph=town(seed=5))
    assert "The map has changed" in capsys.readouterr().err


def test_a_revoked_unit_comes_back_only_with_a_new_key(fleet, capsys):
    old_key = open_keyring(fleet / "bundles" / "B2").public_key
    assert run("keys", "revoke", fleet, "B2") == 0
    shutil.rmtree(fleet / "bundles" / "B2")
    again(fleet)
    assert "Revoked, and so left out: 'B2'" in capsys.readouterr().err
    assert "unit-b2" not in (fleet / "compose.yaml").read_text()
    assert run("keys", "list", fleet, "--json") == 0
    members = json.loads(capsys.readouterr().out)["members"]
    assert [member["name"] for member in members if not member["key"]] == ["B2"]
    assert run("keys", "add", fleet, "B2") == 0
    assert open_keyring(fleet / "bundles" / "A1").key_of("B2") not in (None, old_key)


def test_a_secret_that_was_moved_to_its_machine_stays_valid(fleet, capsys):
    (fleet / "bundles" / "B2" / "secret.key").unlink()
    again(fleet)
    assert "lack their secret.key: 'B2'" in capsys.readouterr().err
    assert FleetFolder(fleet).operator.allow_list().edition == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["add", "A1"], "use --replace"),
        (["add", "a1"], "too like 'A1'"),
        (["add", "two\nlines"], "cannot be a unit's name"),
        (["add", "(operator)"], "operator's own name"),
        (["revoke", "B2", "A11"], "Did you mean 'A1'"),
        (["push", "--to", "A11"], "Did you mean 'A1'"),
    ],
)
def test_a_mistaken_keys_command_changes_nothing(fleet, capsys, arguments, message):
    before = files_in(fleet)
    assert run("keys", arguments[0], fleet, *arguments[1:]) == 2
    assert message in capsys.readouterr().err
    assert files_in(fleet) == before


def test_a_folder_without_the_operators_key_is_left_alone(fleet, capsys):
    shutil.rmtree(fleet / "operator")
    before, here = files_in(fleet), fleet.parent
    assert run("deploy", here / "scenario.toml", "--hosts", here / "hosts.csv", "--out", fleet) == 2
    assert run("keys", "list", fleet) == 2
    assert "Restore that key" in capsys.readouterr().err
    assert files_in(fleet) == before
