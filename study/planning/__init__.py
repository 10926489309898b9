"""Station and fleet planning."""
