"""The command line, the local supervisor and deployment files."""
