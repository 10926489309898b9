"""How much data processes send and receive, by the kernel's counters for each TCP connection."""

from __future__ import annotations

import asyncio
import re
import shutil
import subprocess
import time
from collections import Counter
from collections.abc import Mapping

_HEADER_BYTES = 52  # IPv4 and TCP, with the timestamps that Linux adds
_WEIGHTS = {
    "bytes_sent": 1,
    "bytes_received": 1,
    "segs_out": _HEADER_BYTES,
    "segs_in": _HEADER_BYTES,
}
_LOOK_EVERY_S = 1.0  # a connection's counters go when it closes


def can_count_data() -> bool:
    return shutil.which("ss") is not None


async def bytes_per_s(pids: Mapping[str, int], span_s: float) -> dict[str, float]:
    """Each process's rate of data, in both directions and with headers."""
    first = await asyncio.to_thread(_connection_bytes)
    began_s, latest = time.monotonic(), dict(first)
    while (left_s := began_s + span_s - time.monotonic()) > 0:
        await asyncio.sleep(min(left_s, _LOOK_EVERY_S))
        latest |= await asyncio.to_thread(_connection_bytes)
    took_s = time.monotonic() - began_s
    used: Counter[int] = Counter()
    for (pid, ends), count in latest.items():
        used[pid] += count - first.get((pid, ends), 0)
    return {name: used[pid] / took_s for name, pid in pids.items()}


def _connection_bytes() -> dict[tuple[int, str], int]:
    """The bytes so far of each connection, by its process and its two addresses."""
    command = ["ss", "--tcp", "--info", "--processes", "--numeric", "--oneline", "--no-header"]
    counts = {}
    for line in subprocess.check_output(command, text=True, errors="replace").splitlines():
        if found := re.search(r"(\S+\s+\S+)\s+users:.*?pid=(\d+)", line):
            fields = re.findall(r"(\w+):(\d+)", line[found.end() :])
            key = int(found[2]), " ".join(found[1].split())
            counts[key] = sum(_WEIGHTS.get(name, 0) * int(value) for name, value in fields)
    return counts
