import subprocess
import sys
from importlib.metadata import packages_distributions, requires

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from ambuswarm.launch.deploy.requirements import agent_requirements

AGENT = (
    "launch.cli launch.commands.agent agents.shell.process agents.vehicle.adapter scenario.kit "
    "runtime.http runtime.logs runtime.supervision runtime.tls wire.keys"
)


def libraries_loaded_by(imports):
    script = f"import sys; {imports}; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    owners = packages_distributions()
    return {canonicalize_name(name) for module in modules for name in owners.get(module, ())}


def installed_by(lines):
    for wanted in map(Requirement, lines):
        if not wanted.marker or wanted.marker.evaluate({"extra": ""}):
            yield canonicalize_name(wanted.name)
            yield from installed_by(requires(wanted.name) or ())


def test_the_short_list_has_every_library_that_an_agent_imports():
    listed = set(installed_by(agent_requirements().splitlines()[1:]))
    imports = "; ".join(f"import ambuswarm.{module}" for module in AGENT.split())
    loaded = libraries_loaded_by(imports) - libraries_loaded_by("pass")
    assert {"numpy", "aiohttp"} <= loaded - {"ambuswarm"} <= listed
    assert not listed & {"scipy", "matplotlib", "osmnx", "pandas", "shapely"}
