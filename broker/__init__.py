"""A broker: it takes calls in, hands them to the units, and keeps the record.

`intake.py` is its state machine, and `shell.py` runs that as a process. The rest are their parts.
"""

from ..core.aliases import keep_old_names

keep_old_names(__name__)
