"""Fitting a scenario to the earlier part of a service's log, and testing it on the later."""
