"""Spreading trials over this machine's cores or over a Dask cluster."""

from __future__ import annotations

import pickle
import signal
import threading
import uuid
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError, as_completed
from contextlib import suppress
from importlib.metadata import version
from typing import Any

import cloudpickle
import loky
import psutil

from ...core.errors import InputError
from ..policies.terrain import CACHE_MB
from .design import Trial
from .trials import TrialResult, TrialRunner

Finished = Generator[tuple[Trial, TrialResult], None, None]

_WORKER_MB = CACHE_MB + 800  # with the swarm's own searches, and the tables
_ORPHAN_S = 30  # a worker with nothing to do ends itself, also if its parent was killed
_CONNECT_S = 10
_AWAIT_WORKERS_S = 30
_ENVIRONMENT = {
    **dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1"),
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e12",  # or loky takes a growing cache for a leak, and restarts
}

# In a worker: a bench for each comparison and thread, because a bench is not thread-safe.
_benches: dict[tuple[str, int], TrialRunner] = {}


def default_workers() -> int:
    """One for each core, as far as memory allows."""
    room = psutil.virtual_memory().available // (_WORKER_MB * 2**20)
    return max(1, min(int(loky.cpu_count()), room))


def run_locally(bench: TrialRunner, trials: Sequence[Trial], workers: int) -> Finished:
    """Unlike the standard pool, loky can send a policy that was defined in a notebook."""
    workers = min(workers, len(trials))
    if workers == 1:
        yield from ((trial, bench.run(trial)) for trial in trials)
        return
    pool = loky.ProcessPoolExecutor(
        workers, initializer=_start, initargs=(_pack(bench),), env=_ENVIRONMENT, timeout=_ORPHAN_S
    )
    try:
        futures = {pool.submit(_run, trial, "", b""): trial for trial in trials}
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    except loky.BrokenProcessPool as error:
        raise InputError(
            "A worker process died, perhaps for lack of memory. Try fewer --workers."
        ) from error
    finally:
        pool.shutdown(kill_workers=True)


def run_on_dask(bench: TrialRunner, trials: Sequence[Trial], address: str) -> Finished:
    try:
        import distributed
    except ImportError as error:
        raise InputError(
            'A scheduler needs Dask. In the ambuswarm folder, run: pip install ".[dask]"'
        ) from error
    dask: Any = distributed  # it has few type annotations
    try:
        client = dask.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        _check_workers(client, address)
        key = uuid.uuid4().hex
        packed = client.submit(bytes, _pack(bench), key=f"ambuswarm-city-{key}")
        futures = {
            client.submit(_run, trial, key, packed, priority=-index, pure=False): trial
            for index, trial in enumerate(trials)
        }
        try:
            for future in dask.as_completed(futures, loop=client.loop):
                yield futures[future], future.result()
        except (dask.KilledWorker, CancelledError) as error:
            raise InputError(f"The Dask cluster at {address} lost a run: {error}") from error
        finally:
            with suppress(OSError, RuntimeError):  # the cluster may be gone
                client.cancel(list(futures))
                client.run(_forget, key, on_error="ignore")


def _check_workers(client: Any, address: str) -> None:
    try:
        client.wait_for_workers(1, timeout=_AWAIT_WORKERS_S)
    except TimeoutError as error:
        raise InputError(f"The Dask scheduler at {address} has no workers.") from error
    ours = version("ambuswarm")
    for worker, theirs in client.run(version, "ambuswarm", on_error="return").items():
        if theirs != ours:
            raise InputError(f"Install ambuswarm {ours} on the Dask worker at {worker}.")


def _pack(bench: TrialRunner) -> bytes:
    try:
        return bytes(cloudpickle.dumps(bench))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"A policy cannot be sent to other processes: {error}. Use one worker."
        ) from error


def _start(packed: bytes) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # on Ctrl-C the parent ends its workers
    _bench("", packed)


def _bench(key: str, packed: bytes) -> TrialRunner:
    slot = key, threading.get_ident()
    if slot not in _benches:
        _benches[slot] = pickle.loads(packed)
    return _benches[slot]


def _run(trial: Trial, key: str, packed: bytes) -> TrialResult:
    return _bench(key, packed).run(trial)


def _forget(key: str) -> None:
    for slot in [slot for slot in list(_benches) if slot[0] == key]:
        del _benches[slot]
