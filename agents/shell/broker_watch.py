"""Which brokers answer a unit, and whose clock it follows."""

from __future__ import annotations

from collections.abc import Mapping

_UNANSWERED_WHILE_FOLLOWED = 3


class BrokerWatch:
    """Brokers' clocks differ a little, so a unit keeps to one for as long as that one answers."""

    def __init__(self, addresses: Mapping[str, str]) -> None:
        self.addresses = dict(addresses)
        self.unanswered = dict.fromkeys(addresses, 1)  # requests for the time, in a row
        self.down: set[str] = set()
        self._followed: str | None = None

    @property
    def connected(self) -> list[str]:
        return [name for name in self.addresses if name not in self.down]

    @property
    def is_awaiting(self) -> bool:
        return not self.connected or any(self.unanswered[name] for name in self.connected)

    def set_link(self, name: str, *, is_down: bool) -> None:
        (self.down.add if is_down else self.down.discard)(name)
        self.unanswered[name] = 1

    def follows(self, name: str, *, is_answer: bool) -> bool:
        """Call it for each reading of the time that a broker sends."""
        if is_answer:
            self.unanswered[name] = 0
        old = self._followed
        if old is None or old in self.down or self.unanswered[old] > _UNANSWERED_WHILE_FOLLOWED:
            self._followed = name
        return self._followed == name
