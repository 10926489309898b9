"""`keys list`, `keys add`, `keys revoke`, `keys rotate` and `keys push`."""

from __future__ import annotations

import base64
import json
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...core.calls import MAX_NAME_LENGTH
from ...core.errors import InputError
from .flags import option
from .terminal import console, messages, print_notes, print_table, progress

if TYPE_CHECKING:
    from ..deploy.folder import FleetFolder

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder that `deploy` wrote.")]
Names = Annotated[list[str], typer.Argument(metavar="NAME...", help="Units, or broker.")]


def list_keys(
    folder: Folder,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Show who is allowed in, and who was revoked."""
    fleet = _open(folder)
    listed = fleet.operator.allow_list()
    keys = {name: base64.b64encode(key).decode() for name, key in listed.members.items()}
    addresses = fleet.roster().addresses
    names = dict.fromkeys([*addresses, *fleet.members()])
    rows = [{"name": name, "address": addresses.get(name), "key": keys.get(name)} for name in names]
    if as_json:
        print(json.dumps({"edition": listed.edition, "members": rows}, indent=2))
        return
    print_table(
        ["Name", "Address", "Key begins"],
        (
            [name, addresses.get(name) or "not deployed", keys.get(name, "revoked")[:12]]
            for name in names
        ),
    )
    console.print(f"The allow-list is at edition {listed.edition}.")


def add(
    folder: Folder,
    names: Names,
    replace: Annotated[
        bool, typer.Option("--replace", help="Revoke the key that a name has, for a new one.")
    ] = False,
) -> None:
    """Make a key and put it on the allow-list."""
    from ...scenario.kit import is_kit
    from ...scenario.tables.values import tidy_name

    fleet = _open(folder)
    members = fleet.members()
    for name in names:
        if name != tidy_name(name) or not 0 < len(name) <= MAX_NAME_LENGTH:
            raise InputError(
                f"{name[:200]!r} cannot be a unit's name, which is one line of 1 to "
                f"{MAX_NAME_LENGTH} characters with no space at either end."
            )
        if name in members and not replace:
            raise InputError(f"{name!r} has a key. To revoke it for a new one, use --replace.")
    fleet.add_keys(names)
    for name in dict.fromkeys(names):
        step = (
            "Stop it, copy that folder to its machine, and start it again."
            if is_kit(fleet.bundle_of(name))
            else "For its bundle, list it in the fleet and hosts files, and run `deploy`."
        )
        console.print(f"Wrote the key of {name} to {fleet.bundle_of(name)}. {step}")
    _say_push(fleet)
    _update_overlay(fleet)


def revoke(folder: Folder, names: Names) -> None:
    """Take a key off the allow-list, and block its certificate on the overlay network."""
    fleet = _open(folder)
    fleet.revoke(names)
    console.print(f"Revoked {', '.join(names)}.")
    _say_push(fleet)
    _update_overlay(fleet)


def rotate(
    folder: Folder,
    lost: Annotated[
        bool,
        typer.Option(
            "--lost",
            help="The old key is gone, or a thief has used it. Install every bundle again.",
        ),
    ] = False,
) -> None:
    """Replace the operator's key. The fleet follows it without a restart."""
    from ...wire.keys import SECRET_FILE
    from ..deploy.folder import FleetFolder

    if not lost:
        fleet = _open(folder)
        fleet.operator.rotate()
        fleet.refresh_lists()
        console.print(f"Replaced the operator's key. Back up {fleet.operator.folder} again.")
        _say_push(fleet)
        return
    fleet = FleetFolder.with_new_operator(folder)
    console.print(
        f"Made a new operator's key. Back up {fleet.operator.folder}. Then install each bundle "
        "again and restart its process, one at a time. Old and new work together meanwhile."
    )
    if bare := [n for n in fleet.members() if not (fleet.bundle_of(n) / SECRET_FILE).exists()]:
        console.print(
            f"These bundles lack their {SECRET_FILE}, and need `keys add --replace`: "
            f"{', '.join(bare)}."
        )


def push(
    folder: Folder,
    to: Annotated[
        list[str] | None,
        option(
            "NAME[=HOST:PORT]", "Tell only this process, perhaps at another address. Repeatable."
        ),
    ] = None,
    timeout_s: Annotated[
        float, typer.Option(min=0.1, max=3600, help="How long to wait for each.")
    ] = 5.0,
) -> None:
    """Send the allow-list to the running fleet. One process is enough: it tells the rest."""
    import asyncio

    from ...core.wording import printable
    from ..deploy.push import push_list

    fleet = _open(folder)
    own, addresses = fleet.operator.allow_list(), _addresses(fleet, to or [])
    with progress("Sending the allow-list"):
        receipts = asyncio.run(push_list(fleet.operator, addresses, timeout_s=timeout_s))
    print_table(
        ["Name", "Address", "Edition"],
        (
            [name, addresses[name], printable(held) if isinstance(held, str) else held.edition]
            for name, held in receipts.items()
        ),
    )
    lists = [held for held in receipts.values() if not isinstance(held, str)]
    if rivals := [held for held in lists if held != own and held.edition >= own.edition]:
        newest = max(rivals, key=lambda held: held.edition)
        fleet.operator.restore(newest)
        fleet.refresh_lists()
        _update_overlay(fleet)
        raise InputError(
            f"The fleet has an edition {newest.edition} that was signed in another copy of this "
            "folder, so your latest changes are not in force. This folder has taken the fleet's "
            "list: look at `ambuswarm keys list`, and make them again."
        )
    holders, everyone = lists.count(own), len(fleet.members())
    if not holders:
        messages.print(f"Error: Nobody took edition {own.edition}. Is the fleet running?")
        raise typer.Exit(1)
    rest = "" if holders == everyone else " The rest will get it from their neighbours."
    console.print(f"{holders} of {everyone} confirmed edition {own.edition}.{rest}")


def _addresses(fleet: FleetFolder, chosen: list[str]) -> dict[str, str]:
    from ...core.wording import suggestion
    from ...runtime.addresses import Endpoint
    from ...wire.messages import BROKER_NAMES
    from ..deploy.overlay_keys import has_overlay

    members = set(fleet.members())
    known = {
        name: address
        for name, address in fleet.roster().addresses.items()
        if address and name in members
    }
    if has_overlay(fleet.path):  # only the brokers' machines can be reached from outside it
        known = {name: address for name, address in known.items() if name in BROKER_NAMES}
    addresses = {}
    for choice in chosen:
        name, _, address = (choice, "", "") if choice in known else choice.rpartition("=")
        if name not in members:
            raise InputError(f"Cannot send to {choice!r}. {suggestion(name or choice, known)}")
        addresses[name] = str(Endpoint.parse(address or known.get(name, "")))
    return addresses or known


def _open(folder: Path) -> FleetFolder:
    from ..deploy.folder import FleetFolder

    return FleetFolder(folder)


def _update_overlay(fleet: FleetFolder) -> None:
    from ..deploy.overlay import follow_allow_list

    print_notes(follow_allow_list(fleet))


def _say_push(fleet: FleetFolder) -> None:
    console.print(
        f"The allow-list is at edition {fleet.operator.allow_list().edition}. A running fleet does "
        f"not know yet: run `ambuswarm keys push {shlex.quote(str(fleet.path))}`."
    )


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Admit and revoke the fleet's keys.")
    group.command("list")(list_keys)
    for command in (add, revoke, rotate, push):
        group.command()(command)
    app.add_typer(group, name="keys")
