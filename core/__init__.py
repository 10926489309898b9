"""Pure rules, with no I/O, clock or global randomness."""
