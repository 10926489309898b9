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


def imports_with_only(libraries):
    """The others are hidden, since a library may use one of them where it finds it."""
    hidden = [
        module
        for module, owners in packages_distributions().items()
        if {"ambuswarm", *libraries}.isdisjoint(map(canonicalize_name, owners))
    ]
    imports = "; ".join(f"import ambuswarm.{module}" for module in AGENT.split())
    script = f"import sys; sys.modules.update(dict.fromkeys({hidden})); {imports}"
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)


def installed_by(lines):
    for wanted in map(Requirement, lines):
        if not wanted.marker or wanted.marker.evaluate({"extra": ""}):
            yield canonicalize_name(wanted.name)
            yield from installed_by(requires(wanted.name) or ())


def test_the_short_list_has_every_library_that_an_agent_imports():
    listed = set(installed_by(agent_requirements().splitlines()[1:]))
    done = imports_with_only(listed)
    assert done.returncode == 0, done.stderr
    assert "ModuleNotFoundError" in imports_with_only(listed - {"msgspec"}).stderr
    assert not listed & {"scipy", "matplotlib", "osmnx", "pandas", "shapely"}
