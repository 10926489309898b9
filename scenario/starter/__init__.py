"""Writing a first scenario from the user's own files."""
