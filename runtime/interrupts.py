"""Making Ctrl-C end a command quietly, at any moment."""

from __future__ import annotations

import os
import signal
import sys
import threading
from _thread import interrupt_main
from collections.abc import Iterator
from contextlib import contextmanager
from traceback import walk_stack
from types import FrameType

INTERRUPTED_STATUS = 130
_AFTER_IMPORT_S = 0.02


@contextmanager
def quiet_interrupts() -> Iterator[None]:
    """After Ctrl-C, whatever leaves the block is a KeyboardInterrupt. A second one ends at once.

    A library that is interrupted while it loads may swallow the interrupt, so it waits until the
    import is over. Python prints and then ignores one that falls in a destructor.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    is_interrupted, report = False, sys.unraisablehook

    def interrupt(_: int, frame: FrameType | None) -> None:
        nonlocal is_interrupted
        if is_interrupted:
            os._exit(INTERRUPTED_STATUS)
        if any("importlib._bootstrap" in f.f_code.co_filename for f, _ in walk_stack(frame)):
            again = threading.Timer(_AFTER_IMPORT_S, interrupt_main)
            again.daemon = True
            again.start()
            return
        is_interrupted = True
        raise KeyboardInterrupt

    def on_ignored(ignored: sys.UnraisableHookArgs) -> None:
        if ignored.exc_type is KeyboardInterrupt:
            os._exit(INTERRUPTED_STATUS)
        if not is_interrupted:
            report(ignored)

    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = on_ignored
    try:
        yield
    except Exception:
        if is_interrupted:
            raise KeyboardInterrupt from None
        raise
    finally:
        if is_interrupted:
            # One that fell in `exec`, as when a dataclass is made, counts as unhandled until the
            # next `exec`. Python would then end by the signal, whatever status it was given.
            exec("")
        else:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            sys.unraisablehook = report
