import pytest
import yaml

from ambuswarm.launch.deploy.containers import write_container_files
from ambuswarm.launch.deploy.hosts import Host
from ambuswarm.runtime.addresses import Endpoint


def scalars(node):
    if isinstance(node, yaml.ScalarNode):
        return [node]
    parts = [it for part in node.value for it in (part if isinstance(part, tuple) else [part])]
    return [scalar for part in parts for scalar in scalars(part)]


@pytest.mark.parametrize("name", ["08", "1E21", "0o17", "1_0", "y", "N", "oFF", "Null", ".inf"])
@pytest.mark.parametrize("file", ["compose.yaml", "kubernetes.yaml"])
def test_a_name_that_some_yaml_reader_takes_for_another_type_is_quoted(tmp_path, name, file):
    at = Endpoint("pi", 1)
    write_container_files(
        tmp_path, [Host("broker", at, is_broker=True), Host(name, at)], "ambuswarm:1"
    )
    documents = yaml.compose_all((tmp_path / file).read_text())
    assert [it.style for tree in documents for it in scalars(tree) if it.value == name] == ['"']


@pytest.mark.parametrize(
    ("image", "policy"),
    [("registry.example/ambuswarm:1", "Always"), ("ambuswarm:local", "IfNotPresent")],
)
def test_a_rebuilt_image_is_pulled_if_there_is_a_registry_to_pull_it_from(tmp_path, image, policy):
    at = Endpoint("pi", 1)
    write_container_files(tmp_path, [Host("broker", at, is_broker=True), Host("A", at)], image)
    documents = yaml.safe_load_all((tmp_path / "kubernetes.yaml").read_text())
    pods = [tree["spec"]["template"]["spec"] for tree in documents if tree["kind"] == "StatefulSet"]
    assert [pod["containers"][0]["imagePullPolicy"] for pod in pods] == [policy] * 2
