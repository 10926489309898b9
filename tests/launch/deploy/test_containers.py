import pytest
import yaml

from ambuswarm.launch.deploy.containers import write_container_files


def scalars(node):
    if isinstance(node, yaml.ScalarNode):
        return [node]
    parts = [it for part in node.value for it in (part if isinstance(part, tuple) else [part])]
    return [scalar for part in parts for scalar in scalars(part)]


@pytest.mark.parametrize("name", ["08", "1E21", "0o17", "1_0", "y", "N", "oFF", "Null", ".inf"])
@pytest.mark.parametrize("file", ["compose.yaml", "kubernetes.yaml"])
def test_a_name_that_some_yaml_reader_takes_for_another_type_is_quoted(tmp_path, name, file):
    write_container_files(tmp_path, ["broker", name], "ambuswarm:1")
    documents = yaml.compose_all((tmp_path / file).read_text())
    assert [it.style for tree in documents for it in scalars(tree) if it.value == name] == ['"']
