"""Coordinate an ambulance fleet with no central dispatcher."""
