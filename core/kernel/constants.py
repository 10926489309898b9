"""What the kernel and its callers share. It is not compiled, so that Python can read them."""

UNREACHED_MS = 2**30

# What a ball lists: times from its centre, times to it, or times from it to the targets alone.
OUTWARD = 0
INWARD = 1
TO_TARGETS = 2

LOSS_STEP_BITS = 8  # a table of losses has an entry for each 256 ms
