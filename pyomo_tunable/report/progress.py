"""A last line on a terminal whose clock runs on during a long simulation."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from tqdm import tqdm

TICK_SECONDS = 1.0


class _Line(tqdm):
    monitor_interval = 0  # tqdm's own thread would outlive the solve


# tqdm's default lock would fix the start method of multiprocessing for the whole program.
_Line.set_lock(threading.RLock())


class Progress:
    """Shows the elapsed time, ``status`` and ``news()`` until it is closed. It leaves no trace."""

    def __init__(self, terminal: TextIO, status: str, news: Callable[[], str]) -> None:
        self._status, self._news = status, news
        self._line = _Line(desc=status, file=terminal, leave=False, bar_format="[{elapsed}] {desc}")
        self._closed = threading.Event()
        self._clock = threading.Thread(target=self._tick, name="progress", daemon=True)
        self._clock.start()

    @contextmanager
    def lifted(self, status: str) -> Iterator[None]:
        """Takes the line away while others are written, and brings it back with ``status``."""
        with _Line.get_lock():
            self._line.clear(nolock=True)
            yield
            self._status = status
            self._line.set_description_str(status + self._news())

    def close(self) -> None:
        """Stops the clock and removes the line."""
        self._closed.set()
        self._clock.join()
        self._line.close()

    def _tick(self) -> None:
        with suppress(OSError, ValueError):  # the terminal has gone
            while not self._closed.wait(TICK_SECONDS):
                with _Line.get_lock():
                    self._line.set_description_str(self._status + self._news(), refresh=False)
                    self._line.refresh(nolock=True)
