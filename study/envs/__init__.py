"""Environments in which a policy learns where idle units should wait.

They need the extra `ambuswarm[rl]`. See `docs/guides/learning.md`.
"""

from .rule import as_rule

try:
    from .adapters import env, gym_env
except ModuleNotFoundError as error:
    error.msg += ". The environments need the extra `rl`, and Python 3.14 or older for PettingZoo."
    raise

__all__ = ["as_rule", "env", "gym_env"]
