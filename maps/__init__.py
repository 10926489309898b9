"""From OpenStreetMap to a compiled map; the bundled sample city."""

from pathlib import Path

SAMPLE_SCENARIO = Path(__file__).parent / "sample" / "scenario.toml"
SAMPLE_STREETS = SAMPLE_SCENARIO.with_name("streets.osm.pbf")
