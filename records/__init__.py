"""What a run leaves behind: its folder, its metrics and why each call went as it did."""
