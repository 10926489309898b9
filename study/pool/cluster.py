"""Workers on a Dask cluster."""

from __future__ import annotations

import pickle
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from importlib.metadata import version
from typing import Any

from ...core.errors import InputError
from .finished import encode_result
from .processes import Results

_CONNECT_S = 10
_AWAIT_WORKERS_S = 30

# In a worker: each study's latest job, by thread, because a job's caches are not thread-safe.
_jobs: dict[tuple[str, int], tuple[int, Callable[[Any], object]]] = {}


class DaskWorkers:
    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError as error:
            raise InputError(
                'A scheduler needs Dask. In the ambuswarm folder, run: pip install ".[dask]"'
            ) from error
        self._dask: Any = distributed  # it has few type annotations
        self._address, self._study = address, uuid.uuid4().hex
        self._job, self._job_number, self._sent_job = b"", 0, None
        try:
            self._client = self._dask.Client(address, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
        try:
            self._check_workers()
            self.count = int(sum(self._client.nthreads().values()))
        except BaseException:
            self._client.close()
            raise

    def _check_workers(self) -> None:
        try:
            self._client.wait_for_workers(1, timeout=_AWAIT_WORKERS_S)
        except TimeoutError as error:
            raise InputError(f"The Dask scheduler at {self._address} has no workers.") from error
        ours = version("ambuswarm")
        for worker, theirs in self._client.run(version, "ambuswarm", on_error="return").items():
            if theirs != ours:
                raise InputError(f"Install ambuswarm {ours} on the Dask worker at {worker}.")

    def run(self, job: bytes, tasks: Sequence[bytes]) -> Results:
        client = self._client
        if job is not self._job:
            self._job, self._job_number = job, self._job_number + 1
            name = f"ambuswarm-job-{self._study}-{self._job_number}"
            self._sent_job = client.submit(bytes, job, key=name)
        shared = self._study, self._job_number, self._sent_job
        futures = {
            client.submit(_run, task, *shared, priority=-index, pure=False): index
            for index, task in enumerate(tasks)
        }
        try:
            for future in self._dask.as_completed(futures, loop=client.loop):
                yield futures[future], future.result()
        except (self._dask.KilledWorker, CancelledError) as error:
            raise InputError(f"The Dask cluster at {self._address} lost a run: {error}") from error
        finally:
            with suppress(OSError, RuntimeError):  # the cluster may be gone
                client.cancel(list(futures))

    def close(self) -> None:
        with self._client, suppress(OSError, RuntimeError):
            self._client.run(_forget, self._study, on_error="ignore")


def _run(task: bytes, study: str, number: int, job: bytes) -> bytes:
    slot = study, threading.get_ident()
    if slot not in _jobs or _jobs[slot][0] != number:
        _jobs[slot] = number, pickle.loads(job)
    return encode_result(_jobs[slot][1](pickle.loads(task)))


def _forget(study: str) -> None:
    for slot in [slot for slot in list(_jobs) if slot[0] == study]:
        del _jobs[slot]
