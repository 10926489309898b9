"""The rules of the design that the source itself can show."""

import ast
import subprocess
import sys
import tomllib
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]

# By folder, its parts from the top down. A part imports only from its own step and later ones.
ORDER = {
    "": "launch > shadow > study > console > broker > viewer > records > agents > scenario > maps"
    " > wire > runtime > core",
    "launch": "commands > deploy local > cli",
    "study": "api bench log_report > envs > runs > calibration comparison run_plots sample_city"
    " > cities > planning > simulation > policies > solvers reporting pool",
    "broker": "supervisor_link > shell > backup > call_feed call_logger"
    " > peer_watch > intake journal > follow_up overrides updates"
    " > members replication requests > state positions new_map > archive > history > visits",
    "agents": "vehicle > shell > protocol",
    "scenario": "starter load basis > build > demand homes > inputs > settings kit"
    " > city closures post_table posts tables > fit",
}
LAYERS = ORDER[""].split(" > ")
SOURCES = [path for layer in LAYERS for path in sorted((ROOT / layer).rglob("*.py"))]
IO_MODULES = {"zmq", "asyncio", "socket", "sqlite3", "aiohttp", "osmnx", "pydantic"}


def imports(path):
    """Each imported name, as the parts of its full path."""
    package = ["ambuswarm", *path.relative_to(ROOT).parent.parts]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            base += node.module.split(".") if node.module else []
            yield from ([*base, alias.name] for alias in node.names)


def sibling_imports(folder):
    """Which part of a folder imports which other."""
    prefix, found = ["ambuswarm", *Path(folder).parts], defaultdict(set)
    for path in SOURCES:
        if path.is_relative_to(ROOT / folder) and path != ROOT / folder / "__init__.py":
            part = path.relative_to(ROOT / folder).with_suffix("").parts[0]
            names = [name for name in imports(path) if name[: len(prefix)] == prefix]
            found[part] |= {name[len(prefix)] for name in names if name != prefix} - {part}
    return found


@pytest.mark.parametrize("folder", ORDER)
def test_imports_point_down(folder):
    steps = ORDER[folder].split(" > ")
    rank = {part: index for index, step in enumerate(steps) for part in step.split()}
    found = sibling_imports(folder)
    assert set(found) == set(rank)
    assert [(a, b) for a, used in found.items() for b in used if rank[b] < rank[a]] == []


@pytest.mark.parametrize("folder", sorted({str(p.parent.relative_to(ROOT)) for p in SOURCES}))
def test_no_folder_imports_in_a_circle(folder):
    found = sibling_imports(folder)
    assert set(TopologicalSorter(found).static_order()) >= set(found)


def test_the_two_brains_load_no_io():
    brains = "ambuswarm.agents.protocol.ambulance, ambuswarm.broker.intake"
    program = f"import sys, {brains}; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "ambuswarm.agents.protocol.links.overlay" in modules
    assert not (IO_MODULES - {"socket"}) & set(modules)  # NumPy itself may load `socket`
    assert not [name for name in modules if name.startswith("ambuswarm.runtime")]


def test_the_protocol_reaches_no_io_clock_or_global_randomness():
    forbidden = IO_MODULES | {"time", "datetime", "os", "pathlib", "logging", "secrets", "uuid"}
    names = [name for path in (ROOT / "agents/protocol").rglob("*.py") for name in imports(path)]
    assert [name for name in names if name[0] in forbidden] == []
    assert {tuple(name) for name in names if name[0] == "random"} == {("random", "Random")}


def test_every_folder_is_installed():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {".".join(("ambuswarm", *path.parent.relative_to(ROOT).parts)) for path in SOURCES}
    assert set(listed) == folders | {"ambuswarm"}


@pytest.mark.parametrize("path", sorted(ROOT.glob("agents/protocol/**/*.py")), ids=lambda p: p.name)
def test_each_field_of_the_protocol_is_written_only_in_its_own_file(path):
    nodes = list(ast.walk(ast.parse(path.read_text())))
    fields = {
        n.target.id for n in nodes if isinstance(n, ast.AnnAssign) and hasattr(n.target, "id")
    }
    written = [n for n in nodes if isinstance(getattr(n, "ctx", None), ast.Store | ast.Del)]
    targets = [node.value if isinstance(node, ast.Subscript) else node for node in written]
    foreign = [
        ast.unparse(node)
        for node in targets
        if isinstance(node, ast.Attribute)
        and ast.unparse(node.value) != "self"
        and node.attr not in fields
    ]
    assert foreign == []
