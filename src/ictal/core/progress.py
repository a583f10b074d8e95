"""How a fit tells the process that started it how far it has come: through a file.

Workers share only the cache with that process. Outside `reporting_to`, the calls do nothing.
"""

import json
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Literal

from ictal.core.files import rounded

_WRITE_EVERY_S = 0.5


@dataclass
class Progress:
    """The state of one fit."""

    state: Literal["running", "done", "failed"] = "running"
    epoch: int = 0
    epochs: int = 0
    """The most that the present phase will take. For trees, both count trees."""
    share: float = 0
    """About how much of the whole fit is done, from 0 to 1."""
    curves: dict[str, list[float | None]] = field(default_factory=dict)
    error: str = ""

    @classmethod
    def read(cls, file: Path) -> "Progress | None":
        """Return None if the fit has not begun."""
        try:
            return cls(**json.loads(file.read_bytes()))
        except (OSError, ValueError):
            return None


class _Writer:
    def __init__(self, file: Path) -> None:
        self.progress, self._file, self.written = Progress(), file, 0.0

    def write(self) -> None:
        with suppress(OSError):  # A fit must not fail because it cannot be watched.
            self._file.parent.mkdir(parents=True, exist_ok=True)
            (draft := self._file.with_suffix(".new")).write_text(
                json.dumps(rounded(asdict(self.progress)))
            )
            draft.replace(self._file)
        self.written = time.monotonic()


@dataclass(frozen=True)
class _Phase:
    writer: _Writer
    prefix: str = ""
    start: float = 0
    length: float = 1


_PHASE: ContextVar[_Phase | None] = ContextVar("phase", default=None)


@contextmanager
def reporting_to(file: Path) -> Iterator[None]:
    """Keep `file` up to date with the fit that runs in this block."""
    writer = _Writer(file)
    writer.write()
    token = _PHASE.set(_Phase(writer))
    try:
        yield
        writer.progress.state, writer.progress.share = "done", 1
    except Exception as error:
        writer.progress.state, writer.progress.error = "failed", reason_of(error)
        raise
    finally:
        _PHASE.reset(token)
        writer.write()


@contextmanager
def phase(prefix: str, start: float, stop: float) -> Iterator[None]:
    """Mark a phase of training: what its curves' names begin with, and its part of the whole."""
    if own := _PHASE.get():
        begin, length = own.start + start * own.length, (stop - start) * own.length
        own = replace(own, prefix=own.prefix + prefix, start=begin, length=length)
    token = _PHASE.set(own)
    try:
        yield
    finally:
        _PHASE.reset(token)


def report_epoch(epoch: int, epochs: int, curves: Mapping[str, Sequence[float]]) -> None:
    """Say that an epoch has ended, with the present phase's curves so far."""
    if not (own := _PHASE.get()):
        return
    found = own.writer.progress
    found.epoch, found.epochs, found.share = epoch, epochs, own.start + own.length * epoch / epochs
    found.curves |= {own.prefix + name: list(curve) for name, curve in curves.items()}
    if time.monotonic() - own.writer.written > _WRITE_EVERY_S:
        own.writer.write()


def reason_of(error: BaseException) -> str:
    """Put an error into one line."""
    first = str(error).partition("\n")[0][:500]
    return f"{type(error).__name__}: {first}" if first else type(error).__name__
