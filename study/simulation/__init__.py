"""Running the swarm, or a central policy, on a virtual clock."""
