"""`tokens add`, `tokens revoke` and `tokens list`."""

from __future__ import annotations

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ...core.wording import printable
from .terminal import console, messages, print_table


class RoleChoice(StrEnum):
    VIEW = "view"
    DISPATCH = "dispatch"


ListPath = Annotated[
    Path,
    typer.Argument(
        metavar="DIR|FILE",
        help="The broker's --state folder or --tokens file, or the folder of `deploy`.",
    ),
]
Holder = Annotated[str, typer.Argument(metavar="NAME", help="Whose it is, as the journal says it.")]


def add(
    path: ListPath,
    name: Holder,
    role: Annotated[
        RoleChoice, typer.Option(help="To see only, or also to take calls and override.")
    ] = RoleChoice.VIEW,
) -> None:
    """Make a token and print it. A running broker takes it at once."""
    from ...console.tokens import add_token

    print(add_token(_file(path), name, role.value))
    messages.print(f"{name} may {role} with this token. It is not kept, so hand it over now.")
    _share(path)


def revoke(path: ListPath, name: Holder) -> None:
    """Revoke a token. A running broker refuses it at once."""
    from ...console.tokens import revoke_token

    revoke_token(_file(path), name)
    console.print(f"Revoked the token of {printable(name)} in {_file(path)}.")
    _share(path)


def list_tokens(path: ListPath) -> None:
    """Show who has a token, and their roles."""
    from ...console.tokens import read_tokens

    tokens = () if path.is_dir() and not _file(path).exists() else read_tokens(_file(path))
    print_table(["Name", "Role"], ([printable(token.name), token.role] for token in tokens))


def _file(path: Path) -> Path:
    from ...console.tokens import TOKENS_FILE
    from ..deploy.folder import tokens_of

    if tokens_of(path).parent.is_dir():
        return tokens_of(path)
    return path / TOKENS_FILE if path.is_dir() else path


def _share(path: Path) -> None:
    from ..deploy.folder import share_tokens, tokens_of

    if _file(path) == tokens_of(path):
        files = ", ".join(map(str, share_tokens(path)))
        messages.print(f"No broker knows yet. Copy each one's list to its machine: {files}")


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Give people their own tokens for the API.")
    group.command()(add)
    group.command()(revoke)
    group.command("list")(list_tokens)
    app.add_typer(group, name="tokens")
