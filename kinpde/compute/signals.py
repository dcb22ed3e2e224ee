"""SIGINT and SIGTERM, at any moment.

A signal raises `Interrupted` at once, except inside `deferred`, where the code looks for it when
it is safe to. It also stays on record, since a library may swallow the exception.
"""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from kinpde.errors import Interrupted

NUMBERS = (signal.SIGINT, signal.SIGTERM)
_RETRY_SECONDS = 0.05
_STOPPED = "stopped by a signal; repeat the command, or carry on with --resume"


class _Record:
    received = False
    swallowed = False
    deferring = 0
    catching = 0


def received() -> bool:
    """Whether a signal has come."""
    return _Record.received


def stop_if_received() -> None:
    """Raise if a signal has come."""
    if _Record.received:
        _Record.swallowed = False
        raise Interrupted(_STOPPED)


def _is_compiling(frame: FrameType | None) -> bool:
    while frame and not frame.f_globals.get("__name__", "").startswith("numba."):
        frame = frame.f_back
    return frame is not None


def _handle(number: int, frame: FrameType | None) -> None:
    # A second signal must not break into the cleaning up. Compiling may take many seconds, and
    # giving up that step loses only what came after the last checkpoint.
    first = _Record.swallowed or not _Record.received
    _Record.received, _Record.swallowed = True, False
    if _is_compiling(frame) or (first and not _Record.deferring):
        raise Interrupted(_STOPPED)


def _resend() -> None:
    if _Record.swallowed:
        signal.raise_signal(signal.SIGTERM)


@contextmanager
def catching() -> Iterator[None]:
    """Handle both signals inside the block. Whatever goes wrong after one counts as the stop."""
    if _Record.catching or threading.current_thread() is not threading.main_thread():
        yield
        return
    previous, _Record.catching, report = {}, 1, sys.unraisablehook

    def retry_if_swallowed(unraisable: "sys.UnraisableHookArgs") -> None:
        # Python drops what a finaliser raises. The signal is sent again once that has ended.
        if not isinstance(unraisable.exc_value, Interrupted):
            return report(unraisable)
        _Record.swallowed = True
        retry = threading.Timer(_RETRY_SECONDS, _resend)
        retry.daemon = True
        retry.start()

    try:
        sys.unraisablehook = retry_if_swallowed
        for number in NUMBERS:
            previous[number] = signal.signal(number, _handle)
        yield
        stop_if_received()
    except Exception:
        if _Record.received:
            raise Interrupted(_STOPPED) from None
        raise
    finally:
        _Record.deferring += 1
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        sys.unraisablehook, _Record.swallowed = report, False
        _Record.catching, _Record.received, _Record.deferring = 0, False, 0


@contextmanager
def deferred() -> Iterator[None]:
    """Hold a signal back until the block has ended, unless the block acts on `received`."""
    _Record.deferring += 1
    try:
        yield
    finally:
        _Record.deferring -= 1
    if not _Record.deferring:
        stop_if_received()


@contextmanager
def fatal() -> Iterator[None]:
    """Let a signal end the process outright, around a call that may never return to Python."""
    in_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, signal.SIG_DFL) for number in NUMBERS if in_main}
    try:
        stop_if_received()
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
