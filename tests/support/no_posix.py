"""Loaded as `sitecustomize`, it hides from a Python process what Windows lacks or refuses."""

import asyncio
import errno
import os
import signal
import subprocess  # noqa: F401 - on Linux it needs its own POSIX parts, as on Windows it does not
import sys

import psutil  # noqa: F401 - likewise

for module in ("fcntl", "resource", "termios", "tty", "pty", "grp", "syslog", "_multiprocessing"):
    sys.modules[module] = None
for name in set(dir(signal)) - {"SIGINT", "SIGTERM", "SIGABRT", "SIGFPE", "SIGILL", "SIGSEGV"}:
    is_posix = name.startswith(("SIG", "ITIMER", "pthread_", "sigwait")) and "SIG_" not in name
    # The standard library's own Linux code for ending a child.
    if (is_posix or name in ("alarm", "setitimer", "getitimer", "pause")) and name != "SIGKILL":
        delattr(signal, name)
for name in ("fork", "forkpty", "killpg", "setsid", "getpgid", "sched_getaffinity", "mkfifo"):
    delattr(os, name)


def refuse_link(*_, **__):
    raise OSError(errno.EINVAL, "A required privilege is not held by the client")


os.symlink = refuse_link
os.process_cpu_count = os.cpu_count  # as it is where there is no affinity
# Windows's event loop has only the base class's methods, which raise NotImplementedError.
del asyncio.SelectorEventLoop.add_signal_handler, asyncio.SelectorEventLoop.remove_signal_handler
