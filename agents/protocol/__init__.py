"""A unit's state machine. Nothing here does I/O, reads a clock or uses global randomness."""
