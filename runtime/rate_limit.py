"""Limiting how fast clients may send."""

from __future__ import annotations

import time


class TokenBucket:
    """Allows `per_s` items a second on average, and up to `burst` at once."""

    def __init__(self, per_s: float, burst: float) -> None:
        self._per_s, self._burst = per_s, burst
        self._tokens, self._filled_s = burst, time.monotonic()

    def take(self, count: int = 1) -> float:
        """Takes all of the tokens or none. Returns how many are lacking, so 0 means success."""
        now_s = time.monotonic()
        self._tokens = min(self._tokens + (now_s - self._filled_s) * self._per_s, self._burst)
        self._filled_s = now_s
        if count > self._tokens:
            return count - self._tokens
        self._tokens -= count
        return 0.0
