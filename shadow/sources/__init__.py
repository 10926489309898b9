"""Positions as vehicles and tracking servers send them. See `docs/guides/shadow-positions.md`."""
