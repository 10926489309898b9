import pytest

from ambuswarm.core.errors import InputError
from ambuswarm.runtime.addresses import Endpoint


@pytest.mark.parametrize(
    ("text", "written", "is_loopback"),
    [
        ("10.0.0.5:80", "10.0.0.5:80", False),
        (" tcp://depot.example ", "depot.example:7", False),
        ("LocalHost:0", "LocalHost:0", True),
        ("127.0.0.1.example:1", "127.0.0.1.example:1", False),
        ("[::1]:9", "[::1]:9", True),
        ("*:9", "0.0.0.0:9", False),
        ("8000", "127.0.0.1:8000", True),
        (":8000", "127.0.0.1:8000", True),
    ],
)
def test_the_forms_that_people_write(text, written, is_loopback):
    endpoint = Endpoint.parse(text, default_port=7)
    assert (str(endpoint), endpoint.is_loopback) == (written, is_loopback)


@pytest.mark.parametrize(
    "text", ["", "a:65536", "a:x", "::1", "[a]:1", "ipc://x", "a;b:1", "a..b:1", "é:1", "no-port"]
)
def test_anything_else_is_refused(text):
    with pytest.raises(InputError, match="HOST:PORT"):
        Endpoint.parse(text)
