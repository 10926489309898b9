"""What a unit is doing: its order and its shift, where it says that it is, and the roads."""
