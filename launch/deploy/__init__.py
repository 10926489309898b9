"""From a scenario and a list of hosts to a secured fleet: keys, bundles and container files."""
