"""The swarm beside a real dispatch system: it listens, advises, and touches no vehicle."""
