"""Centralised reference policies, one to a file."""
