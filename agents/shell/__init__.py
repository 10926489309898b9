"""The process that runs a unit's state machine on real sockets, a clock and a disk."""
