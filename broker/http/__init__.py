"""The broker's HTTP API, metrics and live map."""
