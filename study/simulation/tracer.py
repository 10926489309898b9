"""Watches a simulated swarm from outside, and keeps the tables of `records.trace`."""

from __future__ import annotations

from collections import Counter
from functools import lru_cache
from typing import Any

import numpy as np

from ...agents.protocol.ambulance import Ambulance
from ...agents.protocol.context import BidEvent
from ...core.region import Region
from ...records.run import Trace
from ...wire.events import Send
from ...wire.messages import Relay
from ..policies.terrain import Terrain, TerrainCache, Times
from .network import Network, Node

_POSTS_KEPT = 4096


class Tracer:
    """It only looks, so a traced run is the same as an untraced one."""

    def __init__(self, region: Region, network: Network) -> None:
        self._network = network
        self._terrains = TerrainCache(region)
        self._to_zones_s = lru_cache(_POSTS_KEPT)(_to_zones_s)
        self._agents: dict[str, Ambulance] = {}
        self._posts: dict[str, dict[str, int]] = {}  # by type, and then by idle unit
        self._progress: dict[str, tuple[int, int, Terrain]] = {}  # by type: iteration and step
        self._iterations = 0
        self._steps: list[tuple[Any, ...]] = []
        self._bids: list[tuple[Any, ...]] = []
        self._messages: Counter[tuple[int, str]] = Counter()
        self._repeats: Counter[tuple[int, str]] = Counter()
        network.on_send, network.on_change = self._count, self._follow_post

    def watch(self, agent: Ambulance) -> None:
        self._agents[agent.context.name] = agent
        agent.context.on_bid = self._note_bid

    def tables(self) -> Trace:
        messages = [(*key, sent, self._repeats[key]) for key, sent in self._messages.items()]
        return {"steps": self._steps, "bids": self._bids, "messages": sorted(messages)}

    def _count(self, _: Node, send: Send) -> None:
        messages = (one.message if isinstance(one, Relay) else one for one in send.packet.messages)
        for kind in [type(message).__name__ for message in messages] or ["Ack"]:
            key = int(self._network.now_s), kind
            self._messages[key] += 1
            self._repeats[key] += send.packet.is_repeat

    def _note_bid(self, bid: BidEvent) -> None:
        auction = "-".join(map(str, bid.auction))
        amounts_s = bid.amount / 1000, bid.price / 1000
        self._bids.append((round(self._network.now_s, 3), auction, *bid[1:-2], *amounts_s))

    def _follow_post(self, node: Node) -> None:
        """An iteration begins when a unit comes free or leaves, or the roads change."""
        if (agent := self._agents.get(node.name)) is None:
            return
        context, now_s = agent.context, self._network.now_s
        kind = context.unit_type.name
        posts = self._posts.setdefault(kind, {})
        before, post = posts.get(node.name), agent.overlay.site.post if node.machine else None
        if post == before:
            return
        if post is None:
            del posts[node.name]
        else:
            posts[node.name] = post
        closures = [one for one in context.conditions.in_force(now_s) if one.hospital is None]
        terrain = self._terrains.terrain(context.period, kind, closures)
        change = "left" if post is None else "freed" if before is None else "moved"
        iteration, step, last_terrain = self._progress.get(kind, (0, 0, None))
        if change != "moved" or terrain is not last_terrain:
            self._iterations += 1
            iteration, step = self._iterations, -1
        self._progress[kind] = iteration, step + 1, terrain
        row = round(now_s, 3), iteration, step + 1, node.name, kind, change, post, len(posts)
        self._steps.append((*row, *self._objective(terrain, list(posts.values()))))

    def _objective(self, terrain: Terrain, posts: list[int]) -> tuple[float | None, float]:
        """The mean drive and the survival of an urgent call, if the nearest idle unit went."""
        if not posts:
            return None, 0.0
        rules = terrain.region.rules
        drives_s = np.min([self._to_zones_s(terrain, post) for post in posts], axis=0)
        chances = rules.survival.chance(rules.service.handling_s(1) + terrain.turnout_s + drives_s)
        return float(drives_s @ terrain.shares), float(chances @ terrain.shares)


def _to_zones_s(terrain: Terrain, post: int) -> Times:
    return terrain.times_from_s(post, terrain.zones)
