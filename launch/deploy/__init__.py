"""From a scenario and a list of machines to a secured fleet: keys, bundles and container files."""
