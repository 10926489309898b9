"""Loading something of a user's own, named as FILE.py:NAME or MODULE:NAME."""

from __future__ import annotations

import sys
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from ..core.errors import InputError, describe_fault
from ..core.unit_rule import UnitRule, check_rule

_MODULE_NAME = "ambuswarm_user_policy"


def is_reference(text: str) -> bool:
    source, _, name = text.rpartition(":")
    return bool(source) and name.isidentifier()


def load_unit_rule(reference: str) -> UnitRule:
    if not is_reference(reference):
        raise InputError(f"Name a unit's own rule as FILE.py:NAME, not as {reference!r}.")
    rule: UnitRule = load_named(reference)[0]
    check_rule(rule, reference)
    return rule


def load_named(reference: str) -> tuple[Any, str]:
    """Returns the object that a reference names, and the file that it is from."""
    source, _, name = reference.rpartition(":")
    is_file = source.endswith(".py")
    if is_file and not Path(source).is_file():
        raise InputError(f"There is no file {source} to load a policy from.")
    file = str(Path(source).resolve()) if is_file else source
    try:
        module = _run_file(Path(file)) if is_file else import_module(source)
    except Exception as error:
        raise InputError(describe_fault(error, file)) from error
    if not hasattr(module, name):
        raise InputError(f"{source} defines no {name}.")
    return getattr(module, name), module.__file__ or file


def _run_file(path: Path) -> ModuleType:
    spec = spec_from_file_location(_MODULE_NAME, path)
    if spec is None or spec.loader is None:
        raise ImportError("Python cannot load it")
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # so that it can import the files beside it
    module = sys.modules[_MODULE_NAME] = module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    finally:
        del sys.modules[_MODULE_NAME]  # workers then get its code, not a name to import
    return module
