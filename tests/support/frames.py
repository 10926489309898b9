"""Making what the page is drawn from, and reading what it is sent."""

import base64
import gzip
import json

import numpy as np

from ambuswarm.core.track import TrackPoint
from ambuswarm.core.vehicle import State


def point_at(graph, unit, vertex, *, to=None, time_s=0.0, state=State.IDLE, call=None, **more):
    to = vertex if to is None else to
    return TrackPoint(
        unit, time_s, *graph.position(vertex), state, vertex, 0.0, to, 0.0, call, None, **more
    )


def read_frame(body):
    frame = json.loads(gzip.decompress(body))
    if frame["field"] is not None:
        frame["field"] = np.frombuffer(base64.b64decode(frame["field"]), "<u2").tolist()
    return frame
