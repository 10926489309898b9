"""Whom a unit talks to: its Voronoi neighbours, farther units through them, and the brokers."""
