"""Environments in which a policy learns where idle units should wait.

They need the extra `ambuswarm[rl]`.
"""

from .rule import as_rule

try:
    from .adapters import env, gym_env
except ModuleNotFoundError as error:
    error.msg += ". The environments need Gymnasium and PettingZoo: install the extra `rl`."
    raise

__all__ = ["as_rule", "env", "gym_env"]
