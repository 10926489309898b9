"""The scenario file, the tables that people bring, and call generation."""
