"""What `agent` and `broker` share: flags, each also an environment variable, and their checks."""

from __future__ import annotations

import asyncio
import gc
import os
import socket
from collections.abc import Coroutine
from contextlib import closing
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...core.errors import InputError
from ...runtime.addresses import BROKER_PORT, HEALTH_PORT, Endpoint

if TYPE_CHECKING:
    from ...runtime.tls import ServerCertificate
    from ...wire.transport import ListenConfig


class LogFormat(StrEnum):
    PLAIN = "plain"
    JSON = "json"


class LogLevel(StrEnum):
    DEBUG = "debug"  # every message that arrives
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


def flag(name: str, explanation: str, metavar: str | None = None, **more: Any) -> Any:
    variable = "AMBUSWARM_" + name.upper().replace("-", "_")
    return typer.Option(f"--{name}", envvar=variable, help=explanation, metavar=metavar, **more)


Source = Annotated[
    Path | None,
    typer.Argument(
        metavar="[KIT|SCENARIO]",
        envvar="AMBUSWARM_KIT",
        help="A scenario file, or a kit, as in a bundle from `deploy`. Default: the sample city.",
    ),
]
Positioning = Annotated[
    str | None, flag("positioning", "Choose posts by this rule of your own.", "FILE.py:NAME")
]
Bind = Annotated[str, flag("bind", "Where to listen. Port 0 is any free one.", "HOST:PORT")]
Advertise = Annotated[
    str | None, flag("advertise", "Where others reach it, if not at --bind.", "HOST[:PORT]")
]
State = Annotated[
    Path | None,
    flag("state", "The folder that it resumes from. Default: ambuswarm-state/NAME.", "DIR"),
]
Keys = Annotated[Path | None, flag("keys", "Its secret key and the allow-list.", "DIR")]
Insecure = Annotated[bool, flag("insecure", "Use the network beyond loopback without keys.")]
TokenFile = Annotated[
    Path | None, flag("token-file", "The API's token; or set AMBUSWARM_TOKEN.", "FILE")
]
TlsCert = Annotated[
    Path | None,
    flag("tls-cert", "Serve HTTPS with this certificate and its chain, in PEM.", "FILE"),
]
TlsKey = Annotated[
    Path | None, flag("tls-key", "The certificate's key, if it is not in the same file.", "FILE")
]
Webhooks = Annotated[
    Path | None, flag("webhooks", "Send events to the addresses in this TOML file.", "FILE")
]
LogFormatFlag = Annotated[LogFormat, flag("log-format", "The form of the log, on standard error.")]
LogLevelFlag = Annotated[LogLevel, flag("log-level", "The least that is logged.")]
HealthFlag = Annotated[
    str | None, flag("health", "Answer a supervisor's HTTP probes here.", "HOST:PORT")
]
WatchdogFlag = Annotated[
    int, flag("watchdog-s", "Exit if it hangs for N seconds. 0: never.", "N", min=0, max=86_400)
]
Supervised = Annotated[bool, typer.Option("--supervised", hidden=True)]


def use_one_thread() -> None:
    """Call this before importing NumPy, whose thread pool would only slow the start."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("NUMPY_MADVISE_HUGEPAGE", "0")  # a search touches little of its arrays


def run_process(work: Coroutine[Any, Any, None], health: str | None, watchdog_s: int) -> None:
    from ...runtime.watchdog import showing_life

    async def watched() -> None:
        with closing(work):  # it is never begun if --health is wrong
            health_at = parse_address("--health", health, HEALTH_PORT) if health else None
            async with showing_life(health_at, watchdog_s):
                await work

    gc.freeze()  # or a full collection would walk all that was imported, in mid-auction
    asyncio.run(watched())


def state_folder(state: Path | None, name: str) -> Path:
    from urllib.parse import quote

    return state or Path("ambuswarm-state", quote(name, safe="").replace(".", "%2E")[:200])


def parse_address(flag_name: str, text: str, default_port: int) -> Endpoint:
    try:
        return Endpoint.parse(text, default_port=default_port)
    except InputError as error:
        raise InputError(f"{flag_name}: {error}") from error


def certificate_of(tls_cert: Path | None, tls_key: Path | None) -> ServerCertificate | None:
    if tls_cert is None:
        if tls_key:
            raise InputError("--tls-key goes with --tls-cert.")
        return None
    from ...runtime.tls import ServerCertificate

    return ServerCertificate(tls_cert, tls_key)


def parse_brokers(flag_name: str, text: str, *, but: str | None = None) -> dict[str, Endpoint]:
    """Parse `[NAME=]HOST:PORT,...`. Addresses with no name take the unused names, in order."""
    from ...wire.messages import BROKER_NAMES

    items = [item.strip().rpartition("=") for item in text.split(",")]
    given = [name for name, is_named, _ in items if is_named]
    for name in given:
        check_broker_name(flag_name, name)
    free = [name for name in BROKER_NAMES if name not in (but, *given)]
    if len(items) - len(given) > len(free):
        raise InputError(f"{flag_name}: there can be at most {len(BROKER_NAMES)} brokers.")
    brokers: dict[str, Endpoint] = {}
    for name, _, address in items:
        name, endpoint = name or free.pop(0), parse_address(flag_name, address, BROKER_PORT)
        if name in brokers or endpoint in brokers.values():
            raise InputError(f"{flag_name} has {name if name in brokers else endpoint} twice.")
        brokers[name] = endpoint
    return brokers


def check_broker_name(flag_name: str, name: str) -> None:
    from ...wire.messages import BROKER_NAMES

    if name not in BROKER_NAMES:
        raise InputError(
            f"{flag_name}: brokers are named broker, broker-2 and so on up to {BROKER_NAMES[-1]}, "
            f"not {name[:80]!r}."
        )


def listen_config_of(
    name: str,
    bind: Endpoint,
    advertise: str | None,
    *,
    keys: Path | None,
    state: Path,
    insecure: bool,
) -> ListenConfig:
    from ...wire.transport import ListenConfig

    if keys is None and not insecure and not bind.is_loopback:
        raise InputError(
            f"Listening on {bind} without keys would let anyone on the network direct the fleet. "
            "Give --keys (`ambuswarm deploy` makes them), or say --insecure."
        )
    public = parse_address("--advertise", advertise, 0) if advertise else None
    if public and public.is_wildcard:
        raise InputError(f"--advertise: nobody can dial {public.host}. Name this machine.")
    if public is None and bind.is_wildcard:
        public = parse_address("This machine's name", socket.gethostname(), 0)
    if keys is None:
        return ListenConfig(name, bind, public)
    from ...wire.keys import open_keyring

    keyring = open_keyring(keys, state)
    if keyring.name != name:
        raise InputError(f"The key in {keys} is that of {keyring.name}, not of {name}.")
    return ListenConfig(name, bind, public, keyring)
