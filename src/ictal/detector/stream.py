"""Detection on a signal that is still arriving.

A second's score is final once enough signal has followed it that no more can change it.
`IncrementalDetector` returns the final seconds of a growing recording, such as a file that is being
written. `Stream` does the same for chunks that are pushed to it.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ictal.core.messages import IctalError
from ictal.detector.bundle import Manifest
from ictal.detector.detection import (
    Detection,
    contributions_table,
    event_terms,
    events_table,
    timed_table,
)
from ictal.features.preprocessing import compute_frames
from ictal.models.base import Predictor
from ictal.models.runtime import raw_rows
from ictal.scoring.postprocess import PostProcess, Step
from ictal.signals.montages import Derivation
from ictal.signals.quality import quality_reach_s
from ictal.signals.recording import ArrayRecording, Recording, Segment, reach_s
from ictal.signals.timeline import Timeline

_BATCH_SECONDS = 256


@dataclass(frozen=True)
class StreamSetup:
    """A detector applied to one recording's channels, and the context that a score needs."""

    manifest: Manifest
    predictor: Predictor
    postprocess: PostProcess
    derivation: Derivation
    rates: tuple[float, ...]
    """The sampling rates of the channels that are read, in Hz."""
    contribution_names: Sequence[str]
    """The montage's channel names, or none if the model gives no channel contributions."""

    @property
    def frames_reach(self) -> tuple[int, int]:
        """How many frames before and after a second's middle frame can affect its raw score."""
        preprocessing = self.manifest
        if sliding := preprocessing.model.reach(preprocessing.spec):
            own = math.ceil(0.5 / preprocessing.features.hop_s) + 1
            return sliding[0] + own, sliding[1] + own
        off_centre = (preprocessing.stride_s - 1) / 2 / preprocessing.features.hop_s
        width, shift = preprocessing.window_frames, math.ceil(off_centre)
        ahead = math.ceil(off_centre + width / 2) if width > 1 else 0
        return ahead + width + shift, ahead or shift

    @property
    def signal_reach_s(self) -> tuple[float, float]:
        """How many seconds of signal before and after a frame's middle can affect its features."""
        features = self.manifest.features
        taps = 0 if (found := features.taps()) is None else len(found)
        own_s = (features.frame_samples + taps + 2) / 2 / features.sfreq
        reaches = [reach_s(rate, features.sfreq) for rate in self.rates]
        before_s, after_s = np.max([*reaches, quality_reach_s(self.rates)], axis=0)
        return float(before_s + 2 * own_s), float(after_s + own_s)

    @property
    def lookahead_s(self) -> float:
        """How many seconds of signal must follow a second's end before its raw score is final."""
        frames_s = (self.frames_reach[1] + 0.5) * self.manifest.features.hop_s
        return max(frames_s + self.signal_reach_s[1] - 0.5, 0)

    @property
    def warm_up_s(self) -> float:
        """How many seconds a segment needs for its first score, whose window is shifted inwards."""
        preprocessing, features = self.manifest, self.manifest.features
        middle_s = max((preprocessing.window_frames - 0.5) * features.hop_s, features.frame_s / 2)
        return middle_s + self.signal_reach_s[1]

    @property
    def delay_s(self) -> float:
        """The most signal, in seconds, that must follow a second's end before it is returned."""
        steps_s = sum(step.reach_s for step in self.postprocess.steps)
        return max(self.lookahead_s + steps_s, self.warm_up_s - 1)

    @property
    def memory_s(self) -> float:
        """How many of the latest seconds of signal may still be read, and so must be kept."""
        frames_s = (self.frames_reach[0] + 1) * self.manifest.features.hop_s
        return max(self.lookahead_s + 1, self.warm_up_s) + frames_s + self.signal_reach_s[0] + 1


class _FrameBuffer:
    """A segment's `Frames`. Each is computed once, and kept until `forget` drops it."""

    def __init__(self, setup: StreamSetup) -> None:
        self._setup, self._first = setup, 0
        self._held = np.empty((0, *setup.manifest.frame_shape), np.float32)
        self.source: tuple[Recording, int]

    def __getitem__(self, rows: slice) -> np.ndarray:
        if len(numbers := np.arange(self._first + len(self._held), rows.stop)):
            (recording, segment), setup = self.source, self._setup
            new, _ = compute_frames(recording, setup.derivation, setup.manifest, segment, numbers)
            self._held = np.concatenate([self._held, new])
        assert rows.start >= self._first
        return self._held[rows.start - self._first : rows.stop - self._first]

    def forget(self, before: int) -> None:
        count = min(max(before - self._first, 0), len(self._held))
        self._held, self._first = self._held[count:], self._first + count


class _StreamedStep:
    """A post-processing step that is fed in pieces, and keeps only the input that it needs."""

    def __init__(self, step: Step) -> None:
        self._step, self._held, self._done = step, np.empty(0, bool), 0

    def feed(self, new: np.ndarray, shortfall_s: float | None) -> np.ndarray:
        """Take the scores or flags of more seconds, and return the output that is now final.

        `shortfall_s` is None until the segment ends. Then it is how much shorter than 1 s the
        segment's last second is.
        """
        step, held = self._step, np.concatenate([self._held, new])
        stop = len(held) - (step.reach_s if shortfall_s is None else 0)
        if stop <= self._done:
            self._held = held
            return new[:0]
        found = step.apply(held, Timeline([Segment(0, len(held) - (shortfall_s or 0))]))
        out, past = found[self._done : stop], step.reach_s * (1 + step.REMEMBERS) + 1
        if step.REMEMBERS:
            held[:stop] = found[:stop]
        dropped = max(stop - past, 0) // step.grid_s * step.grid_s
        self._held, self._done = held[dropped:], stop - dropped
        return out


class _SegmentScorer:
    """Scores and post-processes one growing segment, and returns each second once, in order."""

    def __init__(self, setup: StreamSetup) -> None:
        self._setup, self._frames = setup, _FrameBuffer(setup)
        self._steps = [_StreamedStep(step) for step in setup.postprocess.steps]
        self._scored = self._returned = 0
        self._waiting: list[np.ndarray] = []
        """The results of `raw_rows` for the seconds that have not been returned yet."""
        self._scores = np.empty(0, np.float32)

    def advance(
        self, recording: Recording, segment: int, *, ended: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield batches of the seconds that have become final.

        A batch is their starts and stops in seconds, shape (n, 2), their scores and any channel
        contributions, shape (n, 1 + channels), and their event flags, shape (n,).
        """
        setup, self._frames.source = self._setup, (recording, segment)
        timeline = Timeline([recording.segments[segment]])
        length_s, preprocessing = timeline.duration_s, setup.manifest
        ready = (
            math.floor(length_s - setup.lookahead_s + 1e-9) if length_s >= setup.warm_up_s else 0
        )
        ready = len(timeline) if ended else ready
        reach = preprocessing.model.reach(preprocessing.spec)
        while (last := min(ready, self._scored + _BATCH_SECONDS)) > self._scored or ended:
            if rows := range(self._scored, last):
                raw = raw_rows(setup.predictor, preprocessing, self._frames, timeline, rows, reach)
                own = int(preprocessing.own_frames(timeline, np.array([last - 1]))[0])
                self._frames.forget(own - setup.frames_reach[0])
                self._waiting.append(raw)
            self._scored, final = last, ended and last == ready
            new = raw[:, 0] if rows else self._scores[:0]
            yield self._postprocess(new, timeline, len(timeline) - length_s if final else None)
            if final:
                return

    def _postprocess(
        self, track: np.ndarray, timeline: Timeline, shortfall_s: float | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        for at, step in enumerate(self._steps):
            if at == len(self._setup.postprocess.before):
                self._scores = np.concatenate([self._scores, track])
            track = step.feed(track, shortfall_s)
            track = track.astype(bool) if at >= len(self._setup.postprocess.before) else track
        count, waiting = len(track), np.concatenate(self._waiting)
        rows = np.c_[
            self._scores[:count], waiting[:count, 1 : 1 + len(self._setup.contribution_names)]
        ]
        self._waiting, self._scores = [waiting[count:]], self._scores[count:]
        self._returned += count
        return timeline.spans(np.arange(self._returned - count, self._returned)), rows, track


class _Event(NamedTuple):
    start_s: float
    stop_s: float
    sums: np.ndarray
    """The sum of `event_terms` over its seconds."""


class IncrementalDetector:
    """Detects in a growing recording, segment by segment, and returns events once they end."""

    def __init__(self, setup: StreamSetup) -> None:
        self._setup, self._scorer, self._segment = setup, _SegmentScorer(setup), 0
        self._names = setup.contribution_names
        self._open: _Event | None = None
        """The event that has begun and not yet ended."""
        self._end_s = 0.0

    def advance(self, recording: Recording, *, ended: bool, first: int = 0) -> Detection:
        """Return the seconds that have become final since the last call, and the events that ended.

        `ended` says that the recording's last segment will grow no more. `first` is the number of
        earlier segments that `recording` no longer holds.
        """
        width = 1 + len(self._names)
        parts = [(np.empty((0, 2)), np.empty((0, width), np.float32), np.empty(0, bool))]
        events: list[_Event] = []
        for segment in range(self._segment - first, len(recording.segments)):
            whole = ended or segment < len(recording.segments) - 1
            for part in self._scorer.advance(recording, segment, ended=whole):
                parts.append(part)
                events += self._events(*part)
            if whole:
                events += filter(None, [self._open])
                self._open = None
                self._scorer, self._segment = _SegmentScorer(self._setup), self._segment + 1
        spans, rows, flags = map(np.concatenate, zip(*parts, strict=True))
        begin_s, self._end_s = self._end_s, float(spans[-1, 1]) if len(spans) else self._end_s
        ends = np.reshape([event[:2] for event in events], (-1, 2))
        return Detection(
            timed_table(spans, score=rows[:, 0], event=flags),
            events_table(ends, [event.sums for event in events], self._names),
            self._end_s,
            recording.start,
            contributions_table(spans, rows, self._names),
            begin_s,
        )

    def _events(self, spans: np.ndarray, rows: np.ndarray, flags: np.ndarray) -> list[_Event]:
        closed = []
        for (low, high), terms, flag in zip(spans.tolist(), event_terms(rows), flags, strict=True):
            if flag:
                start, _, sums = self._open or (low, high, 0)
                self._open = _Event(start, high, sums + terms)
            elif self._open:
                closed.append(self._open)
                self._open = None
        return closed


class _SignalBuffer(Recording):
    """The latest samples of a growing segment, as a recording."""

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
        self._chunks = [np.hstack(self._chunks)[:, first - self._first :].copy()]
        self._first = first

    def read(self, picks: Sequence[int], segment: int, start: int, stop: int) -> np.ndarray:
        assert start >= self._first
        if len(self._chunks) > 1:
            self._chunks = [np.hstack(self._chunks)]
        return self._chunks[0][list(picks), start - self._first : stop - self._first]


class Stream:
    """Detects seizures in a signal that arrives in chunks of any size, in constant memory.

    `Detector.stream` makes one. Each method returns a `Detection` with the seconds whose scores
    have become final, and the events that have ended. Joined end to end, these are what
    `Detector.detect` gives for the whole signal, apart from float32 rounding in the scores.

    Attributes
    ----------
    delay_s : float
        The most signal, in seconds, that must follow a second's end before it is returned.

    Examples
    --------
    >>> stream = detector.stream(sfreq=256, ch_names=["Fp1", "F7", "T7", "P7"])
    >>> for chunk in chunks:
    ...     print(stream.push(chunk).events)
    >>> print(stream.close().events)
    """

    def __init__(self, setup: StreamSetup, like: Recording) -> None:
        self._setup, self._detector, self._buffer = (
            setup,
            IncrementalDetector(setup),
            _SignalBuffer(like, 0.0),
        )
        self._segments, self._onset_s, self._closed = 0, 0.0, False

    @property
    def delay_s(self) -> float:
        """The most signal, in seconds, that must follow a second's end before it is returned."""
        return self._setup.delay_s

    def push(self, chunk: ArrayLike) -> Detection:
        """Add the next chunk of signal.

        Parameters
        ----------
        chunk : array of shape (channels, samples)
            The signal in microvolts, with rows in the order of `ch_names`. It may have any number
            of samples, and the caller may reuse its buffer afterwards.

        Returns
        -------
        Detection
            The seconds that have become final and the events that have ended. Both may be empty.

        Raises
        ------
        IctalError
            If the stream is closed, the shape is wrong, or a channel that the model uses holds NaN
            or infinity. A chunk that is refused changes nothing.
        """
        self._check_open()
        channels = self._buffer.channels
        if not _is_empty(chunk, len(channels)):
            given = ArrayRecording(chunk, channels[0].sfreq, [one.label for one in channels])
            signal = given.read(range(len(channels)), 0, 0, given.n_samples(0, 0))
            if not np.isfinite(signal[self._setup.derivation.picks]).all():
                raise IctalError(
                    "The chunk holds samples that are NaN or infinite. Call `gap` for lost signal, "
                    "or set a lost channel to 0."
                )
            self._buffer.extend(signal)
        found = self._detector.advance(self._buffer, ended=False, first=self._segments)
        if self._buffer.samples:
            self._buffer.keep(self._setup.memory_s)
        return found

    def gap(self, duration_s: float) -> Detection:
        """Report that some signal was lost, and move the clock past it.

        The signal before the gap is scored to its end. No window or event crosses a gap.

        Parameters
        ----------
        duration_s : float
            The length of the gap in seconds, 0 or more.

        Returns
        -------
        Detection
            The remaining seconds and events from before the gap.

        Raises
        ------
        IctalError
            If the stream is closed, or `duration_s` is negative or not finite.
        """
        self._check_open()
        if not 0 <= duration_s < math.inf:
            raise IctalError(
                f"The gap lasts {duration_s} s. Give its length in seconds, from 0 up."
            )
        found = self._detector.advance(self._buffer, ended=True, first=self._segments)
        self._segments += len(self._buffer.segments)
        self._onset_s += self._buffer.duration_s + duration_s
        self._buffer = _SignalBuffer(self._buffer, self._onset_s)
        return found

    def close(self) -> Detection:
        """End the signal. The stream takes no more chunks after this.

        Returns
        -------
        Detection
            The remaining seconds and events.

        Raises
        ------
        IctalError
            If the stream is already closed.
        """
        found, self._closed = self.gap(0), True
        return found

    def _check_open(self) -> None:
        if self._closed:
            raise IctalError("The stream is closed. Make another with Detector.stream.")


def _is_empty(chunk: ArrayLike, channels: int) -> bool:
    with suppress(ValueError):  # Rows of unequal length are refused with the other bad shapes.
        return np.shape(chunk) == (channels, 0)
    return False
