"""What the long studies share: where they run, and how they stop and resume."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from .flags import option
from .terminal import messages

if TYPE_CHECKING:
    from ...study.pool.pool import Pool

WorkersOption = Annotated[int | None, option("N", "Processes. By default, one for each core.")]
SchedulerOption = Annotated[
    str | None, option("ADDRESS", "Run on a Dask cluster, such as tcp://HOST:8786.")
]


@contextmanager
def study_pool(out: Path, workers: int | None, scheduler: str | None) -> Iterator[Pool]:
    """A pool that keeps its finished runs in `out`, and tells the user so."""
    from ...study.pool.pool import Pool

    with Pool(workers, scheduler=scheduler, keep=out) as pool:
        try:
            yield pool
        except KeyboardInterrupt:
            if pool.kept_count:
                messages.print(
                    f"Stopped. Finished runs kept in {out}: {pool.kept_count:,}. "
                    "Give the same command to resume."
                )
            raise
    if pool.reused_count:
        total = pool.reused_count + pool.run_count
        messages.print(f"Runs found already finished in {out}: {pool.reused_count:,} of {total:,}.")
