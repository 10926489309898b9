"""A planning study as sentences, tables, charts and files."""
