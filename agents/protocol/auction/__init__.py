"""Which unit goes to which request: the distributed auction, from both of its sides."""
