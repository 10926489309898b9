"""Shifts that meet a target in every part of the week, with the fewest unit-hours."""
