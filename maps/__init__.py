"""From OpenStreetMap to a compiled map; the bundled sample city."""
