"""The libraries that an agent needs, so that a vehicle's computer can do without the rest."""

from __future__ import annotations

import re
from importlib.metadata import requires

AGENT_REQUIREMENTS_FILE = "agent-requirements.txt"
AGENT_LIBRARIES = ("aiohttp", "cryptography", "msgspec", "numpy", "pyzmq", "typer", "tzdata")


def agent_requirements() -> str:
    """For `pip install -r`, with this release's own bounds on versions."""
    declared = {re.split(r"[^\w-]", line)[0]: line for line in requires("ambuswarm") or ()}
    heading = "# All that an agent needs. Then install Ambuswarm itself with --no-deps.\n"
    return heading + "".join(f"{declared[name]}\n" for name in AGENT_LIBRARIES)
