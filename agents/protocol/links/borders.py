"""Finds out cheaply whether a neighbour has missed a unit.

The *border* of two cells is the set of roads between them. Each `Hello` carries a checksum of the
border with its receiver. If the receiver's own checksum differs, it may know of a unit that the
sender does not, so it replies with its list of neighbours. Otherwise a move needs no reply.

If all borders agree, the cells are those of the global diagram, because a route from an unknown
unit into a cell must cross that cell's border.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

from ....wire.messages import Hello, PeerInfo


class BorderCheck:
    def __init__(self, border_with: Callable[[str], int | None]) -> None:
        self.unchecked: dict[str, Hello] = {}
        self._border_with = border_with
        self._seen: dict[str, int | None] = {}  # by peer, as last told or compared
        self._compared: dict[str, object] = {}  # by peer, what its last comparison rested on

    def hear(self, hello: Hello) -> None:
        self.unchecked[hello.site.unit] = hello

    def to_tell(self, unit: str) -> int | None:
        border = self._seen[unit] = self._border_with(unit)
        return border

    def forget(self, unit: str) -> None:
        self._seen.pop(unit, None)
        self._compared.pop(unit, None)

    def in_doubt(
        self, peers: Iterable[str], own: PeerInfo, *, is_empty: bool
    ) -> Iterator[tuple[str, Hello | None]]:
        """The peers that may have missed a unit, each with its `Hello` if that has just come.

        Two units that move at once may each miss the other. So a peer is also in doubt when its
        border has been changed by a unit that did not know of it. If another unit is at the same
        junction, this one's cell `is_empty` and has no border to compare, so the mover is in doubt.
        """
        hellos, self.unchecked = self.unchecked, {}
        changed, is_explained = [], False
        for unit in peers:
            before, border, hello = self._seen.get(unit), self.to_tell(unit), hellos.get(unit)
            if hello is None:
                if border != before:
                    changed.append(unit)
            elif hello.border is None:
                yield unit, hello
            else:
                # After a move, the same wrong border may come from missing a different unit.
                place = (hello.site.vertex, hello.site.post) if hello.border != border else ()
                shared = _shared_places(own, hello.site) if is_empty else ()
                basis = hello.border, border, place, shared
                is_news = self._compared.get(unit) != basis  # or else both would tell for ever
                self._compared[unit] = basis
                if is_news and (hello.border != border or is_empty):
                    is_explained = True  # the mover will hear of them, and greet them
                    yield unit, hello
        if changed and not is_explained:
            known = {site.unit for one in hellos.values() for site in one.neighbours + one.former}
            known.update(*(one.greeted for one in hellos.values()))
            yield from ((unit, None) for unit in changed if unit not in known)


def _shared_places(one: PeerInfo, other: PeerInfo) -> tuple[int, ...]:
    """A unit that joins another at its junction changes no border of theirs."""
    pairs = (one.vertex, other.vertex), (one.post, other.post)
    return tuple(a for a, b in pairs if a is not None and a == b)
