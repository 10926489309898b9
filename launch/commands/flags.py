"""Declaring flags, and groups of flags that several commands share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Annotated, Any

import typer

Command = Callable[..., None]

# For a command whose argument may be a negative coordinate, which looks like an option.
TAKES_NEGATIVE_NUMBERS = {"ignore_unknown_options": True}


def option(metavar: str, help_text: str, *names: str, **settings: Any) -> Any:
    """A flag that takes a value. Without `names`, it is named after its parameter."""
    return typer.Option(*names, metavar=metavar, help=help_text, **settings)


FiguresAsJson = Annotated[bool, typer.Option("--json", help="Print the figures as JSON.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")]


def flag_group(
    name: str, build: Callable[..., object], flags: Iterable[Parameter] = ()
) -> Callable[[Command], Command]:
    """A decorator that replaces a command's parameter `name` with a group of flags.

    The flags are the parameters of `build`, unless `flags` lists them. The command receives what
    `build` makes of their values. A flag that the command declares itself is left to it.
    """
    group = list(flags or _parameters(build, but="return").values())

    def decorate(command: Command) -> Command:
        own = _parameters(command, but=name)
        added = {flag.name: flag for flag in group if flag.name not in own}

        @wraps(command)
        def with_flags(**values: Any) -> None:
            of_group = {flag: values.pop(flag) for flag in added.keys() & values.keys()}
            command(**values, **{name: build(**of_group)})

        shown = [
            parameter.replace(kind=Parameter.KEYWORD_ONLY)
            for declared in own.values()
            for parameter in (added.values() if declared.name == name else [declared])
        ]
        with_flags.__signature__ = Signature(shown)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in shown}
        return with_flags

    return decorate


def _parameters(function: Callable[..., object], *, but: str) -> Mapping[str, Parameter]:
    """Evaluates every annotation `but` one, whose type may be imported only for type checking."""
    del function.__annotations__[but]
    return signature(function, eval_str=True).parameters
