"""The manual's links lead somewhere, its commands exist, and its Python examples run."""

import ast
import re
import runpy
import shlex
from pathlib import Path

import networkx as nx
import osmnx
import pytest
import typer.main

import ambuswarm
from ambuswarm.launch.cli import build_app
from ambuswarm.study import policies
from support.processes import town_scenario

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(DOCS.rglob("*.md"))]
PACKAGES = [path.parent for path in ROOT.glob("*/__init__.py")]
PUBLIC = {
    *(f"ambuswarm.{name}" for name in ambuswarm.__all__),
    *(f"ambuswarm.study.policies.{name}" for name in policies.__all__),
    *(f"ambuswarm.study.envs.{name}" for name in ("as_rule", "env", "gym_env")),
    "ambuswarm.core.auction.assign",
    "ambuswarm.core.service_centre.ServiceCentre",
    "ambuswarm.study.planning.p_median",
}


def text_of(page):
    return page.read_text(encoding="utf-8")


def code_of(page, language):
    return "\n".join(re.findall(rf"^ *```{language}\n(.*?)```", text_of(page), re.S | re.M))


def each_page(language=None):
    pages = [page for page in PAGES if not language or code_of(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


def anchors(page):
    headings = re.findall(r"^#+ (.+)", text_of(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page()
def test_links(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


@each_page()
def test_the_files_that_a_page_names_exist(page):
    folders = "|".join(["tests", *(package.name for package in PACKAGES)])
    paths = re.findall(rf"[` ]((?:{folders})/[\w/.-]*\w)", text_of(page))
    assert [path for path in paths if not (ROOT / path).exists()] == []


def test_the_contents_list_every_page():
    contents = text_of(DOCS / "README.md")
    pages = [page.relative_to(DOCS).as_posix() for page in DOCS.glob("*/*.md")]
    assert [page for page in pages if f"({page})" not in contents] == []


def test_pages_that_the_source_names_exist():
    sources = [*ROOT.glob("*.py"), *(path for top in PACKAGES for path in top.rglob("*.py"))]
    named = {name for path in sources for name in re.findall(r"docs/[\w/-]+\.md", text_of(path))}
    assert named
    assert [name for name in named if not (ROOT / name).is_file()] == []


def test_the_command_reference_is_current():
    script = runpy.run_path(str(DOCS / "write_commands.py"))
    is_current = text_of(script["PAGE"]) == script["page"]()
    assert is_current, "Renew it with: python docs/write_commands.py"


def test_the_diagram_of_a_requests_life_is_current():
    script = runpy.run_path(str(DOCS / "write_life.py"))
    assert script["life"]() in text_of(script["PAGE"]), "Renew it with: python docs/write_life.py"


@each_page("sh")
def test_the_commands_and_flags_of_examples_exist(page):
    root = typer.main.get_command(build_app())
    for line in re.findall(r"^ambuswarm (.*)", code_of(page, "sh").replace("\\\n", " "), re.M):
        command, words = root, shlex.split(line.partition(" | ")[0], comments=True)
        while words and hasattr(command, "commands") and not words[0].startswith("-"):
            command = command.commands[words.pop(0)]
        known = {flag for option in command.params for flag in option.opts + option.secondary_opts}
        used = {word.partition("=")[0] for word in words if word.startswith("--")}
        assert used <= {"--help", *known}, line


@each_page("python")
def test_python_examples_use_only_public_names(page):
    used = set()
    for node in ast.walk(ast.parse(code_of(page, "python"))):
        match node:
            case ast.ImportFrom(module=module, names=names):
                used |= {f"{module}.{alias.name}" for alias in names}
            case ast.Import(names=names):
                used |= {alias.name for alias in names}
            case ast.Attribute(value=ast.Name(id=module), attr=name):
                used.add(f"{module}.{name}")
    assert {name for name in used if name.startswith("ambuswarm.")} <= PUBLIC


@pytest.fixture
def readers_folder(tmp_path, monkeypatch):
    """With the files that examples take the reader to have."""
    monkeypatch.chdir(tmp_path)
    graph = nx.MultiDiGraph(crs="epsg:4326")
    graph.add_nodes_from((node, {"x": 9.5 + node / 100, "y": 47.1}) for node in range(3))
    nx.add_cycle(graph, range(3), highway="residential")
    osmnx.save_graphml(graph, "town.graphml")
    town = ambuswarm.load_scenario(town_scenario(tmp_path / "town"))
    ambuswarm.simulate(town, calls=3).write("runs/swarm")
    return town


@each_page("python")
def test_python_examples_run(page, readers_folder):
    if "ambuswarm.study.envs" in code_of(page, "python"):
        pytest.importorskip("pettingzoo")
    names = {}
    exec(compile(code_of(page, "python"), str(page), "exec"), names)
    for policy in names.values():  # an example that only defines one has not run it
        if isinstance(policy, ambuswarm.Policy):
            assert ambuswarm.simulate(readers_folder, policy=policy).summary["served"] == 20


def test_the_python_page_lists_every_public_name():
    text = text_of(DOCS / "reference" / "python.md")
    assert all(getattr(ambuswarm, name) for name in ambuswarm.__all__)
    assert [name for name in ambuswarm.__all__ if f"`{name}" not in text] == []
