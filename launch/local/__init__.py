"""A swarm of processes on one machine."""
