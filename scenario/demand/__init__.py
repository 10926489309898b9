"""Where and when calls are expected, and drawing calls from that."""
