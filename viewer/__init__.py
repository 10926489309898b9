"""The live map and the replay. All of it is for display, and no decision reads any of it."""
