"""How one unit decides what to do. `ambulance.py` joins the parts, so start there.

Nothing here does I/O, reads a clock or uses global randomness. `docs/internals/protocol.md`
explains the protocol, and `docs/start/glossary.md` its terms.
"""
