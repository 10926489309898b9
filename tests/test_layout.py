"""The rules of the design that the source itself can show."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = [
    "launch",
    "study",
    "broker",
    "viewer",
    "records",
    "agents",
    "scenario",
    "maps",
    "wire",
    "runtime",
    "core",
]


def imported_layers(path):
    package = ["ambuswarm", *path.relative_to(ROOT).parent.parts]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            base += node.module.split(".") if node.module else []
            names = [[*base, alias.name] for alias in node.names]
        else:
            continue
        yield from (name[1] for name in names if name[0] == "ambuswarm" and len(name) > 1)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    imported = {name for path in (ROOT / layer).rglob("*.py") for name in imported_layers(path)}
    assert layer in imported
    assert imported <= set(LAYERS[LAYERS.index(layer) :])


def test_the_two_brains_reach_no_io():
    program = "import sys, ambuswarm.agents.protocol.ambulance, ambuswarm.broker.intake; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "ambuswarm.agents.protocol.overlay" in modules
    assert not {"zmq", "asyncio", "sqlite3", "aiohttp", "osmnx", "pydantic"} & set(modules)
