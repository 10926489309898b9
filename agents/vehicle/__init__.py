"""A real vehicle: its satellite receiver, and its crew's page."""
