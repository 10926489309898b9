"""The keys of the scenario file, and reading it."""
