"""Workers on this machine: fresh interpreters, spoken to over their standard streams.

The pools of `multiprocessing` and loky need semaphores, which an interruption leaks, and either
fork or run the user's script again. This needs only `subprocess`.
"""

from __future__ import annotations

import math
import os
import pickle
import queue
import subprocess
import sys
import threading
import traceback
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO

import cloudpickle
import psutil

from ...core.errors import InputError
from ...runtime import child
from .finished import encode_result

Results = Generator[tuple[int, bytes], None, None]  # a task's index, and its encoded result

_WORKER_MB = 1300  # the policies' cache of searches, the swarm's own, and the tables
_WAKE_S = 0.2  # on Windows, Ctrl-C does not interrupt a wait


def default_workers() -> int:
    """One for each core that this process may use, as far as memory allows."""
    limits = [os.cpu_count() or 1, psutil.virtual_memory().available // (_WORKER_MB * 2**20)]
    with suppress(AttributeError):  # macOS has no affinity
        limits.append(len(psutil.Process().cpu_affinity()))
    with suppress(OSError, ValueError):  # a container's quota
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        limits.append(math.ceil(int(quota) / int(period)))
    return max(1, min(limits))


class _Shares:
    """Tasks that stand together mostly use the same caches, so each worker has a block of them."""

    def __init__(self, tasks: Sequence[bytes], workers: int) -> None:
        self._blocks: list[deque[tuple[int, bytes]]] = [deque() for _ in range(workers)]
        for index, task in enumerate(tasks):
            self._blocks[index * workers // len(tasks)].append((index, task))
        self._lock = threading.Lock()

    def take(self, worker: int) -> tuple[int, bytes] | None:
        """A worker's next task. With its own block done, it takes from the end of the longest."""
        with self._lock:
            if own := self._blocks[worker]:
                return own.popleft()
            longest = max(self._blocks, key=len)
            return longest.pop() if longest else None


class LocalWorkers:
    def __init__(self, count: int) -> None:
        self.count = count
        self._workers: list[_WorkerProcess] = []

    def run(self, job: bytes, tasks: Sequence[bytes]) -> Results:
        while len(self._workers) < min(self.count, len(tasks)):
            self._workers.append(_WorkerProcess())
        shares = _Shares(tasks, len(self._workers))
        done: queue.Queue[tuple[int, bytes | BaseException]] = queue.Queue()
        for number, worker in enumerate(self._workers):
            worker.start(job, iter(partial(shares.take, number), None), done)
        left = len(tasks)
        while left:
            try:
                index, result = done.get(timeout=_WAKE_S)
            except queue.Empty:
                continue
            if isinstance(result, BaseException):
                raise result
            left -= 1
            yield index, result

    def close(self) -> None:
        while self._workers:
            self._workers.pop().close()


class _WorkerProcess:
    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [*child.command(__name__), str(os.getpid())],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | child.variables(),
            # Out of reach of the terminal's Ctrl-C, on POSIX and on Windows.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._job = b""
        self._feeder: threading.Thread | None = None

    def start(
        self,
        job: bytes,
        tasks: Iterator[tuple[int, bytes]],
        done: queue.Queue[tuple[int, bytes | BaseException]],
    ) -> None:
        def feed() -> None:
            for index, task in tasks:
                done.put((index, self._run(job, task)))

        self._feeder = threading.Thread(target=feed, daemon=True)
        self._feeder.start()

    def _run(self, job: bytes, task: bytes) -> bytes | BaseException:
        assert self._process.stdin
        assert self._process.stdout
        try:
            _send(self._process.stdin, (None if job is self._job else job, task))
            self._job = job
            result: bytes | BaseException = pickle.load(self._process.stdout)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            return InputError(
                "A worker process died, perhaps for lack of memory. Try fewer --workers."
            )
        except Exception as error:  # the job's own, which could not be rebuilt here
            return error
        return result

    def close(self) -> None:
        self._process.kill()
        if self._feeder and self._feeder.is_alive():
            self._feeder.join()
        with suppress(OSError), self._process:  # closes the pipes, and waits
            pass


def _send(pipe: IO[bytes], message: object) -> None:
    pipe.write(cloudpickle.dumps(message))
    pipe.flush()


def _end_with(parent: int) -> None:
    with suppress(psutil.Error):
        psutil.Process(parent).wait()
    os._exit(1)


def _serve(parent: int) -> None:
    threading.Thread(target=_end_with, args=[parent], daemon=True).start()
    replies = child.reply_pipe()
    with suppress(EOFError, OSError, pickle.UnpicklingError):  # the parent has gone
        while True:
            packed, task = pickle.load(sys.stdin.buffer)
            try:
                if packed:
                    job = pickle.loads(packed)
                _send(replies, encode_result(job(pickle.loads(task))))
            except Exception as error:
                error.add_note(f"In a worker process:\n{traceback.format_exc()}")
                _send(replies, error)
    sys.stdout.flush()
    os._exit(0)


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
