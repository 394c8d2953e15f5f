"""Makes Ctrl-C and SIGTERM end a solve in the same way, wherever they find it."""

import os
import signal
import threading
from types import FrameType
from typing import Any, Self

# A signal that finds CasADi at work comes again after this time.
DELAY_SECONDS = 0.002

# The handlers that a solve has displaced.
_displaced: dict[int, Any] = {}


class Interrupts:
    """Within this, both signals raise ``KeyboardInterrupt``. The user's handlers return after it.

    A signal that is ignored stays so, and Ctrl-C keeps a handler of the user's own. Only the
    outermost solve of the main thread has any effect.
    """

    def __init__(self) -> None:
        self._is_owner = self._has_come = False
        self._sending = threading.Lock()

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread() and not _displaced:
            self._is_owner = True
            if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                _displaced[signal.SIGINT] = signal.signal(signal.SIGINT, self._handle)
            if signal.getsignal(signal.SIGTERM) not in (signal.SIG_IGN, None):
                _displaced[signal.SIGTERM] = signal.signal(signal.SIGTERM, self._handle)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._is_owner:
            self._is_owner = False
            with self._sending:
                _restore()

    def check(self) -> None:
        """Raises an interrupt again, if some code has swallowed it."""
        if self._has_come:
            raise KeyboardInterrupt

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if not self._is_owner:
            return
        self._has_come = True
        if not _is_in_casadi(frame):
            raise KeyboardInterrupt
        threading.Timer(DELAY_SECONDS, self._send_again, [number]).start()

    def _send_again(self, number: int) -> None:
        with self._sending:
            if self._is_owner and hasattr(signal, "pthread_kill"):
                # This also wakes a main thread that waits.
                signal.pthread_kill(threading.main_thread().ident or 0, number)
            elif self._is_owner:
                signal.raise_signal(number)


def _is_in_casadi(frame: FrameType | None) -> bool:
    """CasADi takes any exception, while it converts an argument, for a type that does not fit."""
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if module != __name__ and (package := module.partition(".")[0]) in (
            "casadi",
            "pyomo_tunable",
        ):
            return package == "casadi"
        frame = frame.f_back
    return False


def _restore() -> None:
    while _displaced:
        signal.signal(*_displaced.popitem())


# A process pool starts its workers at the first call, which is within the solve.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_restore)
