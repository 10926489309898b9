"""The pool that every study runs its tasks on."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import cloudpickle

from ...core.errors import InputError
from .fingerprint import Fingerprints
from .finished import FinishedRuns, decode_result, encode_result
from .processes import LocalWorkers, Results, default_workers

if TYPE_CHECKING:
    from .cluster import DaskWorkers

Task = TypeVar("Task")
Result = TypeVar("Result")


class Pool:
    """All cores, `workers` of them, or the Dask cluster at `scheduler`. Use it in a `with`.

    With `keep`, each finished run is kept in that folder, and is not run again while its inputs
    and this package's code stay the same. Results depend on none of these choices.
    """

    def __init__(
        self,
        workers: int | None = None,
        *,
        scheduler: str | None = None,
        keep: str | Path | None = None,
    ) -> None:
        if workers is not None and workers < 1:
            raise InputError(f"The number of workers must be at least 1, not {workers}.")
        self._count = workers or default_workers()
        self._scheduler = scheduler
        self._finished = None if keep is None else FinishedRuns(Path(keep))
        self._workers: LocalWorkers | DaskWorkers | None = None
        self._packed: tuple[object, bytes] = None, b""
        self.run_count = 0  # run by this pool
        self.reused_count = 0  # found already finished

    @property
    def size(self) -> int:
        """How many tasks can run at once."""
        return self._started().count

    @property
    def kept_count(self) -> int:
        return len(self._finished.used) if self._finished else 0

    def map(
        self,
        job: Callable[[Task], Result],
        tasks: Sequence[Task],
        returns: type[Result],
        *,
        on_progress: Callable[[int, int], object] | None = None,
        depends_on: Callable[[Task], object] | None = None,
    ) -> list[Result]:
        """`job(task)` for each task, in order.

        A worker keeps its copy of `job` until the pool is given another object. So large inputs
        belong in the job, and so do caches, as `cached_property` of a dataclass. `returns` is the
        result's type: anything that msgspec reads, which may hold NumPy arrays. A kept result is
        found by the job and the task, or by `depends_on(task)` if only a part of the job matters.
        """
        depends_on = depends_on or (lambda task: (job, task))
        finished, fingerprints = self._finished, Fingerprints()
        keys = [fingerprints.of(depends_on(task)) if finished else None for task in tasks]
        own = set(finished.used) if finished else set()  # run or counted by this pool already
        results: dict[int, Result] = {
            index: decode_result(content, returns)
            for index, key in enumerate(keys)
            if key and finished and (content := finished.get(key)) is not None
        }
        self.reused_count += sum(keys[index] not in own for index in results)
        missing = [index for index in range(len(tasks)) if index not in results]
        try:
            with closing(self._run(job, [tasks[index] for index in missing])) as running:
                if on_progress and results:
                    on_progress(len(results), len(tasks))
                for position, content in running:
                    index = missing[position]
                    results[index] = decode_result(content, returns)
                    if finished and (key := keys[index]):
                        finished.add(key, content)
                    self.run_count += 1
                    if on_progress:
                        on_progress(len(results), len(tasks))
        except BaseException:
            self.close()  # or its workers would go on with tasks that nobody waits for
            raise
        return [results[index] for index in range(len(tasks))]

    def _run(self, job: Callable[[Task], Any], tasks: Sequence[Task]) -> Results:
        if not tasks:
            return
        if self._scheduler is None and self._count == 1:
            yield from ((index, encode_result(job(task))) for index, task in enumerate(tasks))
            return
        if self._packed[0] is not job:
            self._packed = job, _pack(job)
        yield from self._started().run(self._packed[1], [_pack(task) for task in tasks])

    def _started(self) -> LocalWorkers | DaskWorkers:
        if self._workers is None:
            from .cluster import DaskWorkers

            address = self._scheduler
            self._workers = LocalWorkers(self._count) if address is None else DaskWorkers(address)
        return self._workers

    def close(self) -> None:
        workers, self._workers = self._workers, None
        if workers:
            workers.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self.close()
        if self._finished and failure is None:
            self._finished.drop_unused()


@contextmanager
def pool_or(pool: Pool | None, workers: int | None, scheduler: str | None = None) -> Iterator[Pool]:
    """The caller's pool, which stays open, or else a new one."""
    if pool is None:
        with Pool(workers, scheduler=scheduler) as own:
            yield own
    elif workers is not None or scheduler is not None:
        raise InputError("Give workers or a scheduler to the pool, not beside it.")
    else:
        yield pool


def _pack(value: object) -> bytes:
    """Unlike pickle, cloudpickle can send a policy that was defined in a notebook."""
    try:
        return bytes(cloudpickle.dumps(value))
    except (TypeError, pickle.PicklingError) as error:
        raise InputError(
            f"A policy cannot be sent to other processes: {error}. Use one worker."
        ) from error
