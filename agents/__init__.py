"""One ambulance: its state machine, and the asyncio shell that runs it."""
