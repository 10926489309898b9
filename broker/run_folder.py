"""Keeps `from ambuswarm.broker.run_folder import read_run` working."""

from ..records.folder import read_run

__all__ = ["read_run"]
