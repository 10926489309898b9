"""What a service's log shows by itself, with no map and no simulation."""
