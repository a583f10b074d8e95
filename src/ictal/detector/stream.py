"""Detection on signal that is still arriving."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ictal.core.errors import IctalError
from ictal.detector.findings import Detection, events_table, shares_table, tallies_of, timed_table
from ictal.detector.following import Follower, Setup
from ictal.signals.recording import ArrayRecording, Recording, Segment


class Watch:
    """Follows a recording from segment to segment, and holds an event back until it has ended."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._follower, self._segment = setup, Follower(setup), 0
        self._names = setup.shared_by
        self._open: tuple[float, float, Any] | None = None
        """The start, stop and summed tallies of the event that is going on."""
        self._end_s = 0.0

    def advance(self, recording: Recording, *, ended: bool, first: int = 0) -> Detection:
        """Return what is newly settled. `first` counts the segments that have been dropped."""
        width = 1 + len(self._names)
        parts = [(np.empty((0, 2)), np.empty((0, width), np.float32), np.empty(0, bool))]
        events: list[tuple[float, float, Any]] = []
        for segment in range(self._segment - first, len(recording.segments)):
            whole = ended or segment < len(recording.segments) - 1
            for part in self._follower.advance(recording, segment, ended=whole):
                parts.append(part)
                events += self._events(*part)
            if whole:
                events += filter(None, [self._open])
                self._open = None
                self._follower, self._segment = Follower(self._setup), self._segment + 1
        spans, rows, flags = map(np.concatenate, zip(*parts, strict=True))
        begin_s, self._end_s = self._end_s, float(spans[-1, 1]) if len(spans) else self._end_s
        ends = np.reshape([event[:2] for event in events], (-1, 2))
        return Detection(
            timed_table(spans, score=rows[:, 0], event=flags),
            events_table(ends, [event[2] for event in events], self._names),
            self._end_s,
            recording.start,
            shares_table(spans, rows, self._names),
            begin_s,
        )

    def _events(
        self, spans: np.ndarray, rows: np.ndarray, flags: np.ndarray
    ) -> list[tuple[float, float, Any]]:
        closed = []
        for (low, high), tally, flag in zip(spans.tolist(), tallies_of(rows), flags, strict=True):
            if flag:
                start, _, sums = self._open or (low, high, 0)
                self._open = start, high, sums + tally
            elif self._open:
                closed.append(self._open)
                self._open = None
        return closed


class _Tail(Recording):
    """The end of a segment that is still growing."""

    def __init__(self, like: Recording, onset_s: float) -> None:
        self.name, self.channels, self._onset_s = "the stream", like.channels, onset_s
        self._chunks: list[np.ndarray] = []
        self._first = self.samples = 0
        self.segments: list[Segment] = []

    def extend(self, chunk: np.ndarray) -> None:
        self._chunks.append(chunk)
        self.samples += chunk.shape[1]
        self.segments = [Segment(self._onset_s, self.samples / self.channels[0].sfreq)]

    def keep(self, seconds: float) -> None:
        first = max(self.samples - math.ceil(seconds * self.channels[0].sfreq), self._first)
        self._chunks, self._first = (
            [np.hstack(self._chunks)[:, first - self._first :].copy()],
            first,
        )

    def read(self, picks: Sequence[int], segment: int, start: int, stop: int) -> np.ndarray:
        assert start >= self._first
        if len(self._chunks) > 1:
            self._chunks = [np.hstack(self._chunks)]
        return self._chunks[0][list(picks), start - self._first : stop - self._first]


class Stream:
    """Takes signal in chunks of any size, in constant memory. `Detector.stream` makes one.

    Each call returns a `Detection` with the seconds that are newly settled, and the events that
    have ended. End to end, these are what `Detector.detect` gives for the whole signal.
    """

    def __init__(self, setup: Setup, like: Recording) -> None:
        self._setup, self._watch, self._tail = setup, Watch(setup), _Tail(like, 0.0)
        self._segments, self._onset_s, self._closed = 0, 0.0, False

    @property
    def delay_s(self) -> float:
        """The most signal that must follow a second's end before that second is returned."""
        return self._setup.delay_s

    def push(self, chunk: ArrayLike) -> Detection:
        """Add microvolts, shape (channels, samples). A chunk that is refused changes nothing."""
        self._check_open()
        channels = self._tail.channels
        if not _is_empty(chunk, len(channels)):
            given = ArrayRecording(chunk, channels[0].sfreq, [one.label for one in channels])
            signal = given.read(range(len(channels)), 0, 0, given.n_samples(0, 0))
            if not np.isfinite(signal[self._setup.derivation.picks]).all():
                raise IctalError(
                    "The chunk holds samples that are NaN or infinite. Call `gap` for lost signal, "
                    "or set a lost channel to 0."
                )
            self._tail.extend(signal)
        found = self._watch.advance(self._tail, ended=False, first=self._segments)
        if self._tail.samples:
            self._tail.keep(self._setup.memory_s)
        return found

    def gap(self, duration_s: float) -> Detection:
        """Say that this much signal was lost. What came before it is settled, as at an end."""
        self._check_open()
        if not 0 <= duration_s < math.inf:
            raise IctalError(
                f"The gap lasts {duration_s} s. Give its length in seconds, from 0 up."
            )
        found = self._watch.advance(self._tail, ended=True, first=self._segments)
        self._segments += len(self._tail.segments)
        self._onset_s += self._tail.duration_s + duration_s
        self._tail = _Tail(self._tail, self._onset_s)
        return found

    def close(self) -> Detection:
        """End the signal, and return the rest."""
        found, self._closed = self.gap(0), True
        return found

    def _check_open(self) -> None:
        if self._closed:
            raise IctalError("The stream is closed. Make another with Detector.stream.")


def _is_empty(chunk: ArrayLike, channels: int) -> bool:
    with suppress(ValueError):  # Rows of unequal length are refused with the other bad shapes.
        return np.shape(chunk) == (channels, 0)
    return False
