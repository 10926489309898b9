"""Keeping an agent's process small."""

from __future__ import annotations

import ctypes
import sys
from functools import cache
from importlib.util import LazyLoader, find_spec, module_from_spec
from typing import Any

# SciPy asks NumPy for all its names, which imports these. An agent uses none of them.
_UNUSED_PARTS = ("f2py", "testing", "polynomial", "ma")


def defer_unused_imports() -> None:
    """Call it before SciPy is imported. Each part still loads if something does use it."""
    import numpy

    for part in _UNUSED_PARTS:
        name = f"numpy.{part}"
        if name not in sys.modules and (spec := find_spec(name)) and spec.loader:
            spec.loader = LazyLoader(spec.loader)
            sys.modules[name] = module = module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(numpy, part, module)


def return_free_memory() -> None:
    """Searches make large, brief arrays, and glibc keeps their pages until it is asked for them."""
    if trim := _malloc_trim():
        trim(0)


@cache
def _malloc_trim() -> Any:
    return getattr(ctypes.CDLL(None), "malloc_trim", None)
