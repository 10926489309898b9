"""A simulated swarm's messages as lines to read, and a way to make chosen ones late."""

from ambuswarm.wire import messages as wire


def describe(message):
    """Such as `Hold p2=U00 p1=U01`, or `Consent no`."""
    words = [type(message).__name__]
    if isinstance(message, wire.Hold):
        words += [f"{step.call.id}={step.unit}" for step in message.chain]
    elif isinstance(message, wire.Trade):
        words.append(f"{message.offered} for {message.wanted}")
    elif isinstance(message, wire.HoldResult):
        words.append("yes" if message.committed else "no")
    elif isinstance(message, wire.Consent):
        words.append("yes" if message.granted else "no")
    return " ".join(words)


class Transcript:
    """Notes each message of some kinds when it first leaves its author."""

    def __init__(self, swarm, *kinds):
        self._network, self._kinds = swarm.network, kinds
        self._lines, self._seen, self._late, self._delayed = [], set(), (), []
        self._transmit, swarm.network._transmit = swarm.network._transmit, self._intercept

    def take(self):
        lines, self._lines = self._lines, []
        return lines

    def delay(self, *beginnings):
        """Hold back each packet with a line that begins so."""
        self._late = beginnings

    def deliver(self):
        self._late = ()
        while self._delayed:
            self._transmit(*self._delayed.pop(0))

    def _intercept(self, node, send):
        lines = []
        for message in send.packet.messages:
            is_relay = isinstance(message, wire.Relay)
            to, said = (message.to, message.message) if is_relay else (send.to, message)
            if isinstance(said, self._kinds) and not (is_relay and message.trail[1:]):
                lines.append(f"{node.name} > {to}: {describe(said)}")
        if (node.name, send.packet.number) not in self._seen or not send.packet.number:
            self._seen.add((node.name, send.packet.number))
            self._lines += lines
        if any(line.startswith(self._late) for line in lines):
            self._delayed.append((node, send))
        else:
            self._transmit(node, send)
