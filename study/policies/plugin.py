"""Loading a user's own policy or rule, named as FILE.py:NAME or MODULE:NAME."""

from __future__ import annotations

import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass, replace
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from ...core.errors import InputError
from .base import Policy, View

_MODULE_NAME = "ambuswarm_user_policy"


def is_reference(text: str) -> bool:
    source, _, name = text.rpartition(":")
    return bool(source) and name.isidentifier()


def load_policy(reference: str) -> Policy:
    found, file = _load(reference)
    if not isinstance(found, Policy):
        raise InputError(
            f"{reference} is not a Policy. To use a single rule, pair it with another, "
            f"as in {reference}+home or nearest+{reference}."
        )
    return replace(
        found,
        dispatch=_UserRule(found.dispatch, file),
        positioning=_UserRule(found.positioning, file),
    )


def load_rule(reference: str) -> Callable[[View], Any]:
    found, file = _load(reference)
    if not callable(found):
        raise InputError(f"{reference} is not a rule, which is a function of a View.")
    return _UserRule(found, file)


@dataclass(frozen=True)
class _UserRule:
    """Reports a fault in the user's code by its line."""

    rule: Callable[[View], Any]
    file: str

    @property
    def matches_needs(self) -> bool:
        return getattr(self.rule, "matches_needs", False)

    def __call__(self, view: View) -> Any:
        try:
            return self.rule(view)
        except Exception as error:
            raise _fault(error, self.file) from error


def _load(reference: str) -> tuple[object, str]:
    source, _, name = reference.rpartition(":")
    is_file = source.endswith(".py")
    if is_file and not Path(source).is_file():
        raise InputError(f"There is no file {source} to load a policy from.")
    file = str(Path(source).resolve()) if is_file else source
    try:
        module = _run_file(Path(file)) if is_file else import_module(source)
    except Exception as error:
        raise _fault(error, file) from error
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


def _fault(error: Exception, file: str) -> InputError:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == file]
    where = f"{file}, line {lines[-1]}" if lines else file
    return InputError(f"{where}: {type(error).__name__}: {error}")
