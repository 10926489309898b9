"""Which release of ambuswarm this is. The package's metadata is read from here."""

RELEASE = "0.3.0"  # asking `importlib.metadata` would add 2 MB to each agent
