"""The tables that a scenario names: calls, the fleet and places."""
