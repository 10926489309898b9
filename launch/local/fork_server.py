"""Starts a local swarm's processes. It imports an agent's code once and then forks, since importing
takes most of an agent's start-up. When the supervisor is gone, it kills whatever is left.

The supervisor hands over one end of a pipe, on which it has written the command. The fork server
says on that pipe when the process has started, and how it ended.
"""

from __future__ import annotations

import gc
import json
import os
import select
import signal
import socket
import subprocess
import sys
import traceback
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import NoReturn

from ...runtime.supervision import Ended, Started, as_line
from ..cli import main

_PRELOADED = ("...agents.shell.process", "...scenario.kit", "..commands.agent")
_REAP_EVERY_S = 0.1
_CONFIRM = b"?"


class ForkServer:
    """The supervisor's side. With `cold`, each process imports everything itself, as it would on
    a machine of its own."""

    def __init__(self, *, cold: bool) -> None:
        self._is_macos = sys.platform == "darwin"
        self._cold = cold or self._is_macos  # whose own libraries may crash in a fork
        self._process: subprocess.Popen[bytes] | None = None
        self._control: socket.socket | None = None

    def start(self, name: str, arguments: list[str], log_path: Path) -> socket.socket:
        """Runs `ambuswarm` with the arguments, and returns the supervisor's end of its pipe."""
        if self._control is None or self._process is None or self._process.poll() is not None:
            self.close()
            self._control = self._open()
        ours, theirs = socket.socketpair()
        with theirs, log_path.open("ab") as log:
            ours.sendall(json.dumps([name, arguments, self._cold]).encode() + b"\n")
            # macOS may lose a descriptor that is closed before it has been received.
            marker = _CONFIRM if self._is_macos else b"."
            socket.send_fds(self._control, [marker], [theirs.fileno(), log.fileno()])
            if marker == _CONFIRM:
                self._control.recv(1)
        return ours

    def close(self) -> None:
        if self._control:
            self._control.close()
        if self._process:
            self._process.send_signal(signal.SIGCONT)
            self._process.wait()

    def _open(self) -> socket.socket:
        # The user's variables for a deployed fleet must not reach a local one.
        environment = {k: v for k, v in os.environ.items() if not k.startswith("AMBUSWARM_")}
        ours, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                env=environment | {"OPENBLAS_NUM_THREADS": "1"},  # a fork keeps no threads
                process_group=0,  # out of the reach of Ctrl-C
            )
        return ours


def _serve() -> None:
    for module in _PRELOADED:
        import_module(module, __package__)
    gc.freeze()  # or the collector would copy every shared page
    control = socket.socket(fileno=os.dup(0))
    supervisor_pipes: dict[int, int] = {}  # by process id
    while True:
        _reap(supervisor_pipes, os.WNOHANG)
        if not select.select([control], [], [], _REAP_EVERY_S)[0]:
            continue
        marker, descriptors, _, _ = socket.recv_fds(control, 1, 2)
        if not descriptors:
            break
        if marker == _CONFIRM:
            with suppress(OSError):
                control.send(marker)
        supervisor_pipe, log = descriptors
        pid = os.fork()
        if pid == 0:
            control.close()
            for other in supervisor_pipes.values():
                os.close(other)
            _run_command(supervisor_pipe, log)
        os.close(log)
        supervisor_pipes[pid] = supervisor_pipe
        _report(supervisor_pipe, Started(pid))
    for pid in supervisor_pipes:
        os.kill(pid, signal.SIGKILL)
    _reap(supervisor_pipes, 0)


def _reap(supervisor_pipes: dict[int, int], options: int) -> None:
    while supervisor_pipes and (ended := os.waitpid(-1, options))[0]:
        supervisor_pipe = supervisor_pipes.pop(ended[0])
        _report(supervisor_pipe, Ended(os.waitstatus_to_exitcode(ended[1])))
        os.close(supervisor_pipe)


def _report(supervisor_pipe: int, message: Started | Ended) -> None:
    with suppress(OSError):
        os.write(supervisor_pipe, as_line(message))


def _run_command(supervisor_pipe: int, log: int) -> NoReturn:
    code = 1
    try:
        for source, target in ((supervisor_pipe, 0), (log, 1), (log, 2)):
            os.dup2(source, target)
        os.close(supervisor_pipe)
        os.close(log)
        with open(0, "rb", buffering=0, closefd=False) as unbuffered:
            name, arguments, is_cold = json.loads(unbuffered.readline())
        if is_cold:
            os.execv(sys.executable, [sys.executable, "-P", "-m", "ambuswarm", *arguments])
        with suppress(OSError):
            Path("/proc/self/comm").write_bytes(name.encode())  # for top and ps
        main(arguments)
    except SystemExit as stop:
        code = stop.code if isinstance(stop.code, int) else 0
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stderr.flush()
        os._exit(code)


if __name__ == "__main__":
    _serve()
