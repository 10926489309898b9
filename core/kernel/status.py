"""Whether the kernel is compiled, and from the source that lies beside it."""

from __future__ import annotations

from hashlib import sha256
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

MODULES = ("balls", "cells", "posts")

SLOW_NOTICE = (
    "The search kernel is not compiled, so searches are many times slower. Install a C "
    "compiler and Python's headers (on Debian or Ubuntu, `apt install gcc python3-dev`; on macOS, "
    "`xcode-select --install`), and then install Ambuswarm again."
)
STALE_NOTICE = (
    f"The search kernel in {Path(__file__).parent} has changed since it was compiled. "
    "To compile it again, run launch/swarm.sh or `pip install --editable .`"
)


def source_hash() -> str:
    folder = Path(__file__).parent
    paths = [folder / f"{name}{suffix}" for name in MODULES for suffix in (".py", ".pxd")]
    return sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def is_interpreted() -> bool:
    """It loads neither the kernel nor NumPy."""
    spec = find_spec(f"{__package__}.{MODULES[0]}")
    return spec is None or str(spec.origin).endswith(".py")


def is_compiled() -> bool:
    """`setup.py` gives each compiled module the hash of what it was compiled from."""
    modules = [import_module(f"{__package__}.{name}") for name in MODULES]
    hashes = {getattr(module, "SOURCE_HASH", None) for module in modules}
    if hashes not in ({None}, {source_hash()}):
        raise ImportError(STALE_NOTICE, name=__package__)
    return hashes != {None}
