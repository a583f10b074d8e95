"""Watching fits while they run: a line on the terminal, and each change handed to a listener."""

import shutil
import sys
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, NamedTuple

from ictal.core.messages import duration, say, some
from ictal.core.progress import Progress
from ictal.experiments.runs import Trial
from ictal.experiments.settings import Value

_POLL_S = 0.5
_LINE_EVERY_S = 10
_LEAST_SHARE = 0.005  # Of one fit, before the time left is estimated.


class Place(NamedTuple):
    """What a fit is for. Folds and trials count from 1."""

    experiment: str
    kind: Literal["fold", "trial", "final", "inner trial", "repeat"]
    fold: int = 0
    number: int = 0
    """That of the trial, or the seed of the repeat."""

    def __str__(self) -> str:
        words = {"fold": "", "repeat": f"seed {self.number}, "}
        whose = words.get(self.kind, f"trial {self.number}, ")
        return "the final model" if self.kind == "final" else f"{whose}fold {self.fold}"


class Listener:
    """Is told of each change. This one does nothing about any."""

    def trial_began(self, experiment: str, number: int, values: Mapping[str, Value]) -> None:
        pass

    def trial_ended(self, experiment: str, number: int, trial: Trial) -> None:
        pass

    def progressed(self, place: Place, progress: Progress) -> None:
        pass

    def waited(self) -> None:
        """Called about twice a second while fits run."""


@contextmanager
def watching(
    label: str, fits: Mapping[Path, Place], listener: Listener, later: int = 0
) -> Iterator[None]:
    """Follow the progress files of some fits. Up to `later` more fits will come after them."""
    watch, stop = _Watch(label, fits, listener, later), threading.Event()

    def poll() -> None:
        while not stop.wait(_POLL_S):
            watch.look()
            watch.show()

    for file in fits:
        file.unlink(missing_ok=True)  # A killed run may have left one.
    (thread := threading.Thread(target=poll, daemon=True)).start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        watch.look()
        watch.clear()
        for file in fits:
            file.unlink(missing_ok=True)


class _Watch:
    def __init__(
        self, label: str, fits: Mapping[Path, Place], listener: Listener, later: int
    ) -> None:
        self._label, self._fits, self._listener, self._later = label, fits, listener, later
        self._seen: dict[Path, Progress] = {}
        self._first: tuple[float, float] | None = None
        self._shown = time.monotonic()
        self._is_terminal = sys.stderr.isatty()

    def look(self) -> None:
        for file, place in self._fits.items():
            before = self._seen.get(file)
            is_over = before and before.state != "running"
            if not is_over and (now := Progress.read(file)) and now != before:
                self._seen[file] = now
                self._listener.progressed(place, now)
        if self._share and not self._first:  # Starting the workers says nothing of the pace.
            self._first = time.monotonic(), self._share
        self._listener.waited()

    @property
    def _share(self) -> float:
        """How many fits are done, with the finished parts of those that are running."""
        return sum(own.share if own.state == "running" else 1 for own in self._seen.values())

    def show(self) -> None:
        if self._is_terminal:
            line = self._line()[: shutil.get_terminal_size().columns - 1]
            print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
        elif time.monotonic() - self._shown > _LINE_EVERY_S:
            self._shown = time.monotonic()
            say(self._line())

    def clear(self) -> None:
        if self._is_terminal:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    def _line(self) -> str:
        running = {self._fits[f]: own for f, own in self._seen.items() if own.state == "running"}
        done = len(self._seen) - len(running)
        several = len({place.experiment for place in self._fits.values()}) > 1
        each = [
            f"{place.experiment} " * several
            + (f"{place}, epoch {own.epoch}/{own.epochs}" if own.epochs else str(place))
            for place, own in running.items()
        ]
        share, left, now = self._share, "", time.monotonic()
        if self._first and share - self._first[1] > _LEAST_SHARE:
            pace_s = (now - self._first[0]) / (share - self._first[1])
            left_s = pace_s * (len(self._fits) + self._later - share)
            left = f", {'up to' if self._later else 'about'} {duration(left_s)} left"
        return f"{self._label}: {done}/{len(self._fits)} done{left}. {some(each, 3, '; ')}".rstrip()
