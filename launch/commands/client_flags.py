"""What the clients of a running broker share."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from ...core.wording import printable
from ...runtime.addresses import HTTP_PORT, LOOPBACK
from .flags import flag_group
from .process_flags import TokenFile, flag
from .terminal import console

if TYPE_CHECKING:
    from .api_client import ApiClient


Json = dict[str, Any]
Url = Annotated[
    str, flag("url", "The broker's HTTP address; or those of several, with commas.", "URL")
]
CaFile = Annotated[
    Path | None,
    flag("ca-file", "Trust this authority for HTTPS, such as a fleet's ca.crt.", "FILE"),
]


def _open_client(
    url: Url = f"http://{LOOPBACK}:{HTTP_PORT}",
    token_file: TokenFile = None,
    ca_file: CaFile = None,
) -> ApiClient:
    from ...runtime.http import read_token
    from .api_client import ApiClient

    if ca_file:
        from ...runtime.tls import check_authorities

        check_authorities(ca_file)
    return ApiClient(url, read_token(token_file), ca_file)


with_client_flags = flag_group("client", _open_client)


def show(answer: object, lines: Iterable[str], as_json: bool) -> None:
    if as_json:
        print(json.dumps(answer, indent=2))
    else:
        for line in lines:
            console.print(printable(line))


def degrees_in(text: str) -> list[float]:
    """The numbers in a text, with commas or spaces between. Empty unless all are numbers."""
    with suppress(ValueError):
        numbers = list(map(float, text.replace("\N{MINUS SIGN}", "-").replace(",", " ").split()))
        return numbers if math.isfinite(sum(numbers)) else []
    return []
