"""Writes the command reference from the code: `python docs/write_commands.py`."""

from collections.abc import Iterator
from enum import Enum, EnumType
from pathlib import Path
from typing import Any, get_args, get_type_hints

import typer.main

from ambuswarm.launch.cli import COMMAND_MODULES, build_app

PAGE = Path(__file__).parent / "reference" / "commands.md"
HEAD = """\
# Commands

<!-- Do not edit: change the command's help, and run `python docs/write_commands.py`. -->

`ambuswarm COMMAND --help` prints the same, and `ambuswarm --version` the version. Bad input exits
with 2 and a message that names the cause. A flag wins over its environment variable.
"""
PLACEHOLDERS = {int: "N", float: "X", Path: "PATH"}


def page() -> str:
    commands = typer.main.get_command(build_app()).commands
    leaves = [leaf for name in COMMAND_MODULES for leaf in _leaves(name, commands[name])]
    index = [
        [f"[`{name}`](#{name.replace(' ', '-')})", _paragraphs(command.help)[0]]
        for name, command in leaves
    ]
    return "\n".join([HEAD, _table(["Command", "Does"], index), *(_section(*c) for c in leaves)])


def _leaves(name: str, command: Any) -> Iterator[tuple[str, Any]]:
    if not hasattr(command, "commands") or command.invoke_without_command:
        yield name, command
    for child_name, child in getattr(command, "commands", {}).items():
        if not child.hidden:
            yield from _leaves(f"{name} {child_name}", child)


def _section(name: str, command: Any) -> str:
    hints = get_type_hints(command.callback.__wrapped__)
    shown = [parameter for parameter in command.params if not parameter.hidden]
    shown.sort(key=_is_flag)
    spellings = [_spelling(parameter, hints[parameter.name]) for parameter in shown]
    usage, rows = ["ambuswarm", name], []
    for parameter, spelling in zip(shown, spellings, strict=True):
        if parameter.required or not _is_flag(parameter):
            is_bare = parameter.required or spelling.startswith("[")
            usage.append(spelling if is_bare else f"[{spelling}]")
        variable = f"`{parameter.envvar}`" if parameter.envvar else ""
        meaning = " ".join(_paragraphs(parameter.help))
        rows.append([f"`{spelling}`", _default(parameter), meaning, variable])
    header = ["Argument or flag", "Default", "Meaning", "Variable"]
    if not any(row[-1] for row in rows):
        header, rows = header[:-1], [row[:-1] for row in rows]
    parts = [f"## {name}", *_paragraphs(command.help), f"```text\n{' '.join(usage)}\n```"]
    return "\n\n".join([*parts, _table(header, rows)])


def _is_flag(parameter: Any) -> bool:
    return parameter.param_type_name == "option"


def _spelling(parameter: Any, annotation: Any) -> str:
    if not _is_flag(parameter):
        return parameter.metavar or parameter.name.upper()
    names = ", ".join([*parameter.opts, *parameter.secondary_opts])
    if parameter.is_flag:
        return names
    return f"{names} {parameter.metavar or _placeholder(annotation)}"


def _placeholder(annotation: Any) -> str:
    if parts := get_args(annotation):
        return "|".join(parts) if isinstance(parts[0], str) else _placeholder(parts[0])
    if isinstance(annotation, EnumType):
        return "|".join(choice.value for choice in annotation)
    return PLACEHOLDERS.get(annotation, "TEXT")


def _default(parameter: Any) -> str:
    value = parameter.default
    if parameter.required:
        return "required"
    if value is None or value is False or value == "":
        return ""
    if value is True:
        return f"`{parameter.opts[0]}`"
    return f"`{value.value if isinstance(value, Enum) else value}`"


def _paragraphs(text: str | None) -> list[str]:
    plain = (text or "").replace("*", r"\*").replace("<", "&lt;")
    return [" ".join(paragraph.split()) for paragraph in plain.split("\n\n")]


def _table(header: list[str], rows: list[list[str]]) -> str:
    cells = [[cell.replace("|", r"\|") for cell in row] for row in rows]
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *cells])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
