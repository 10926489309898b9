"""Running a reader of foreign files in a process of its own, with its memory and CPU capped.

GDAL, Arrow and calamine allocate whatever a file asks for, and abort if they cannot. In a child,
that becomes a message. The caps grow with the file, so a small one can never cost much.
"""

from __future__ import annotations

import importlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import msgspec

from ..core.errors import InputError
from ..core.wording import one_line
from .child import command, receive, reply_pipe, send, variables
from .files import raise_if_system_error

MEMORY_BYTES = 640 * 2**20
MEMORY_PER_FILE_BYTE = 100
MOST_MEMORY_BYTES = 4 * 2**30
CPU_S = 2
CPU_S_PER_MB = 10

_DATA, _REFUSAL, _END, _BEGUN = range(4)
_INHERITED = (
    *("PATH", "HOME", "LANG", "LC_ALL", "LC_CTYPE", "PYTHONUTF8", "PROJ_DATA", "GDAL_DATA"),
    *("LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH", "CONDA_PREFIX", "TMPDIR"),
    *("SYSTEMROOT", "USERPROFILE", "TEMP"),  # on Windows
)
_OUT_OF_TIME = 3  # an exit status


def read_confined(
    module: str,
    path: Path,
    options: Mapping[str, Any],
    *,
    size: int | None = None,
    without: Sequence[str] = (),
) -> Generator[Any, None, None]:
    """What `read(path, scratch, **options)` of `module` yields, which must be plain data.

    `scratch` is an empty folder. `size` is that of all the input, if `path` is only a part.
    `without` names optional packages that its libraries would be slow to import, and never use.
    """
    size = path.stat().st_size if size is None else size
    memory = min(MEMORY_BYTES + MEMORY_PER_FILE_BYTE * size, MOST_MEMORY_BYTES)
    cpu_s = CPU_S + CPU_S_PER_MB * size / 1e6
    environment = {name: os.environ[name] for name in _INHERITED if name in os.environ}
    request = json.dumps([module, memory, cpu_s, without, options])  # ASCII, for any locale
    has_begun = False
    # On Windows, a virus scanner may still have a copy open at the end.
    with tempfile.TemporaryDirectory(prefix="ambuswarm-", ignore_cleanup_errors=True) as scratch:
        child = subprocess.Popen(
            [*command(__name__), request, path, scratch],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment | variables(),
        )
        with child:
            assert child.stdout
            try:
                while True:
                    kind, value = msgspec.msgpack.decode(receive(child.stdout))
                    if kind == _END:
                        return
                    if kind == _REFUSAL:
                        raise InputError(value)
                    has_begun = True
                    if kind == _DATA:
                        yield value
            except EOFError:
                status = child.wait()
            finally:
                child.kill()
    if not has_begun:
        raise InputError(
            f"The process that reads {path} ended as it started (status {status}). Check that "
            "there is free memory, or install ambuswarm again."
        )
    if -status in (signal.SIGTERM, getattr(signal, "SIGKILL", None)):
        raise InputError(f"The system ended the reading of {path}, perhaps for lack of memory.")
    is_out_of_time = status in (_OUT_OF_TIME, -getattr(signal, "SIGPROF", -_OUT_OF_TIME))
    spent = f"{cpu_s:,.0f} s" if is_out_of_time else f"{memory // 2**20:,} MiB"
    raise InputError(
        f"{path} is damaged, or takes more than the {spent} allowed for a file of its size. "
        "Delete any stray cells far from the data and save it again, or give a smaller part."
    )


def _cap(memory: int, cpu_s: float) -> None:
    """Windows has none of these limits. macOS refuses that on memory, or does not keep to it."""
    with suppress(ImportError, AttributeError, ValueError, OSError):
        import resource

        signal.setitimer(signal.ITIMER_PROF, cpu_s)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        allowed, hard = resource.getrlimit(resource.RLIMIT_DATA)
        if allowed == resource.RLIM_INFINITY or allowed > memory:
            resource.setrlimit(resource.RLIMIT_DATA, (memory, hard))
        if sys.platform == "linux":
            return
    threading.Thread(target=_watch, args=[memory, cpu_s], daemon=True).start()


def _watch(memory: int, cpu_s: float) -> None:
    """Enforces the limits by polling, which works only while the reader lets other threads run."""
    import psutil

    end_s = time.process_time() + cpu_s
    while time.process_time() < end_s:
        if psutil.Process().memory_info().rss > memory:
            os._exit(1)
        time.sleep(0.05)
    os._exit(_OUT_OF_TIME)


def _serve(request: str, path: Path, scratch: Path) -> None:
    module, memory, cpu_s, without, options = json.loads(request)
    pipe = reply_pipe()

    def reply(kind: int, value: object) -> None:
        send(pipe, msgspec.msgpack.encode((kind, value)))

    sys.modules.update(dict.fromkeys(without))
    try:
        reader = importlib.import_module(module)
        # A slow machine shows in the time that the imports took.
        _cap(memory, cpu_s + time.process_time())
        reply(_BEGUN, None)
        with _explained(path, scratch):
            for value in reader.read(path, scratch, **options):
                reply(_DATA, value)
        reply(_END, None)
    except InputError as error:
        reply(_REFUSAL, str(error).encode(errors="replace").decode())
    except ImportError as error:
        message = f"Cannot read {path}: {error}. Install ambuswarm again."
        reply(_REFUSAL, message.encode(errors="replace").decode())


@contextmanager
def _explained(path: Path, scratch: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, ImportError, MemoryError):  # the parent explains the last, by the exit
        raise
    except BaseException as error:  # no library has one error for damage, and Rust's panic is none
        raise_if_system_error(path, error)
        detail = one_line(str(error).replace(f"{scratch}{os.sep}", ""))[:150]
        raise InputError(
            f"{path} is truncated or damaged ({detail}). Get a whole copy, or save it again."
        ) from error


if __name__ == "__main__":
    _serve(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]))
