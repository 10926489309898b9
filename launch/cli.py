"""The `ambuswarm` command."""

from __future__ import annotations

import io
import os
import sys
from contextlib import nullcontext
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from ..core.errors import InputError
from ..runtime.interrupts import INTERRUPTED_STATUS, quiet_interrupts

if TYPE_CHECKING:  # all that is slow to import waits until Ctrl-C is handled
    import typer

# The help page: each job's commands, with the module of `commands/` that registers each.
# Only the one that is asked for is imported, so that an agent starts light.
COMMANDS_BY_JOB = {
    "Try it": {"swarm": "swarm", "simulate": "simulate", "replay": "replay", "explain": "explain"},
    "Study a service": {
        "init": "init",
        "map": "maps",
        "calls": "calls",
        "calibrate": "calibrate",
        "compare": "compare",
        "plan": "plan",
        "shadow": "shadow",
    },
    "Run a fleet": {
        "broker": "broker",
        "agent": "agent",
        "call": "client",
        "status": "client",
        "unit": "dispatch",
        "closure": "dispatch",
        "diversion": "dispatch",
        "alerts": "dispatch",
    },
    "Administer": {
        "deploy": "deploy",
        "keys": "keys",
        "tokens": "tokens",
        "journal": "journal",
        "bench": "bench",
    },
}
COMMAND_MODULES = {name: module for job in COMMANDS_BY_JOB.values() for name, module in job.items()}
_SEARCHING_COMMANDS = {
    "swarm",
    "simulate",
    "compare",
    "calibrate",
    "plan",
    "shadow",
    "agent",
    "bench",
}
_STUDY_COMMANDS = {"simulate", "compare", "plan", "calibrate", "init", "map", "calls", "shadow"}
# These need signals, file modes or locks that Windows lacks.
_POSIX_COMMANDS = {"swarm", "agent", "broker", "deploy", "keys", "tokens", "bench"}
_LIGHT_INSTALL = (
    "With only an agent's libraries, `ambuswarm agent` can run a bundle. "
    "For anything else, install Ambuswarm without --no-deps."
)


def build_app(command: str | None = None) -> typer.Typer:
    import typer

    app = typer.Typer(
        cls=import_module(".commands.root", __package__).CommandsByJob,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    known = command in COMMAND_MODULES
    modules = [COMMAND_MODULES[command]] if command and known else COMMAND_MODULES.values()
    for module in dict.fromkeys(["root", *modules]):
        import_module(f".commands.{module}", __package__).register(app)
    return app


def _is_light_install() -> bool:
    return find_spec("scipy") is None


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        with quiet_interrupts() if _STUDY_COMMANDS.intersection(arguments[:1]) else nullcontext():
            _run(arguments)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED_STATUS)


def _run(arguments: list[str]) -> None:
    from ..core.kernel import status

    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    # Said once, and not again by each of a supervisor's processes.
    is_first = not {"--supervised", "--help"}.intersection(arguments)
    if is_first and _SEARCHING_COMMANDS.intersection(arguments[:1]) and status.is_interpreted():
        print(status.SLOW_NOTICE, file=sys.stderr)
    try:
        if _POSIX_COMMANDS.intersection(arguments[:1]) and is_first and not hasattr(os, "fork"):
            raise InputError(
                f"`{arguments[0]}` needs Linux or macOS. On Windows, run it under WSL. "
                "`simulate` and the other study commands need neither."
            )
        build_app(arguments[0] if arguments else None)(arguments, prog_name="ambuswarm")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        print(f"Error: {where}{error.strerror or error}", file=sys.stderr)
        sys.exit(2)
    except ImportError as error:
        if (error.name or "").startswith(str(status.__package__)):  # or it lacks a newer name
            print(f"Error: {status.STALE_NOTICE}", file=sys.stderr)
        elif isinstance(error, ModuleNotFoundError) and _is_light_install():
            print(f"Error: {error}. {_LIGHT_INSTALL}", file=sys.stderr)
        else:
            raise
        sys.exit(2)
