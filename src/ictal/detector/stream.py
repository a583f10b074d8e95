"""Detection on signal that is still arriving."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ictal.core.messages import IctalError
from ictal.detector.bundle import Manifest
from ictal.detector.detection import Detection, events_table, shares_table, tallies_of, timed_table
from ictal.features.preprocessing import compute_frames
from ictal.models.base import Predictor
from ictal.models.runtime import raw_rows
from ictal.scoring.postprocess import PostProcess, Step
from ictal.signals.montages import Derivation
from ictal.signals.recording import ArrayRecording, Recording, Segment, reach_s
from ictal.signals.timeline import Timeline

_MOST_ROWS = 256


@dataclass(frozen=True)
class Setup:
    """A bundle, as it applies to the channels of one recording."""

    manifest: Manifest
    predictor: Predictor
    chain: PostProcess
    derivation: Derivation
    rates: tuple[float, ...]
    """Of the channels that are read."""
    shared_by: Sequence[str]
    """The channels' names, if the model gives their shares."""

    @property
    def frames_reach(self) -> tuple[int, int]:
        """How many frames before and after a second's own can bear on its raw score."""
        preprocessing = self.manifest
        if sliding := preprocessing.model.reach(preprocessing.spec):
            own = math.ceil(0.5 / preprocessing.features.hop_s) + 1
            return sliding[0] + own, sliding[1] + own
        off_centre = (preprocessing.stride_s - 1) / 2 / preprocessing.features.hop_s
        ahead = (
            math.ceil(off_centre + preprocessing.window_frames / 2)
            if preprocessing.window_frames > 1
            else 0
        )
        return ahead + preprocessing.window_frames + math.ceil(off_centre), ahead or math.ceil(
            off_centre
        )

    @property
    def signal_reach_s(self) -> tuple[float, float]:
        """How much signal before and after a frame's middle can bear on it."""
        features = self.manifest.features
        taps = 0 if (found := features.taps()) is None else len(found)
        own_s = (features.frame_samples + taps + 2) / 2 / features.sfreq
        before_s, after_s = np.max([reach_s(rate, features.sfreq) for rate in self.rates], axis=0)
        return float(before_s + 2 * own_s), float(after_s + own_s)

    @property
    def lead_s(self) -> float:
        """How much signal must follow a second's end before its raw score is settled."""
        frames_s = (self.frames_reach[1] + 0.5) * self.manifest.features.hop_s
        return max(frames_s + self.signal_reach_s[1] - 0.5, 0)

    @property
    def opening_s(self) -> float:
        """How much the first second needs, since its frames and window are shifted inwards."""
        preprocessing, features = self.manifest, self.manifest.features
        middle_s = max((preprocessing.window_frames - 0.5) * features.hop_s, features.frame_s / 2)
        return middle_s + self.signal_reach_s[1]

    @property
    def delay_s(self) -> float:
        steps_s = sum(step.reach_s for step in self.chain.steps)
        return max(self.lead_s + steps_s, self.opening_s - 1)

    @property
    def memory_s(self) -> float:
        """How far back from the end the signal may still be read."""
        frames_s = (self.frames_reach[0] + 1) * self.manifest.features.hop_s
        return max(self.lead_s + 1, self.opening_s) + frames_s + self.signal_reach_s[0] + 1


class _Frames:
    """A segment's frames, each computed once and kept while it may be wanted again."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._first = setup, 0
        self._held = np.empty((0, *setup.manifest.frame_shape), np.float32)
        self.source: tuple[Recording, int]

    def __getitem__(self, rows: slice) -> np.ndarray:
        if len(numbers := np.arange(self._first + len(self._held), rows.stop)):
            (recording, segment), setup = self.source, self._setup
            new = compute_frames(recording, setup.derivation, setup.manifest, segment, numbers)
            self._held = np.concatenate([self._held, new])
        assert rows.start >= self._first
        return self._held[rows.start - self._first : rows.stop - self._first]

    def forget(self, before: int) -> None:
        count = min(max(before - self._first, 0), len(self._held))
        self._held, self._first = self._held[count:], self._first + count


class _Stage:
    """A step of the post-processing, with the little of its input that it still needs."""

    def __init__(self, step: Step) -> None:
        self._step, self._held, self._done = step, np.empty(0, bool), 0

    def feed(self, new: np.ndarray, lacking_s: float | None) -> np.ndarray:
        """At the segment's end, `lacking_s` is what its last second lacks of a whole one."""
        step, held = self._step, np.concatenate([self._held, new])
        stop = len(held) - (step.reach_s if lacking_s is None else 0)
        if stop <= self._done:
            self._held = held
            return new[:0]
        found = step.apply(held, Timeline([Segment(0, len(held) - (lacking_s or 0))]))
        out, past = found[self._done : stop], step.reach_s * (1 + step.REMEMBERS) + 1
        if step.REMEMBERS:
            held[:stop] = found[:stop]
        dropped = max(stop - past, 0) // step.grid_s * step.grid_s
        self._held, self._done = held[dropped:], stop - dropped
        return out


class Follower:
    """Gives the seconds of one segment, in order and each once."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._frames = setup, _Frames(setup)
        self._stages = [_Stage(step) for step in setup.chain.steps]
        self._scored = self._given = 0
        self._waiting: list[np.ndarray] = []
        """The raw rows of the seconds that are not yet given."""
        self._scores = np.empty(0, np.float32)

    def advance(
        self, recording: Recording, segment: int, *, ended: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield the spans, the scores with any shares, and the flags that are now settled."""
        setup, self._frames.source = self._setup, (recording, segment)
        timeline = Timeline([recording.segments[segment]])
        length_s, preprocessing = timeline.duration_s, setup.manifest
        ready = math.floor(length_s - setup.lead_s + 1e-9) if length_s >= setup.opening_s else 0
        ready = len(timeline) if ended else ready
        reach = preprocessing.model.reach(preprocessing.spec)
        while (last := min(ready, self._scored + _MOST_ROWS)) > self._scored or ended:
            if rows := range(self._scored, last):
                raw = raw_rows(setup.predictor, preprocessing, self._frames, timeline, rows, reach)
                own = int(preprocessing.own_frames(timeline, np.array([last - 1]))[0])
                self._frames.forget(own - setup.frames_reach[0])
                self._waiting.append(raw)
            self._scored, final = last, ended and last == ready
            new = raw[:, 0] if rows else self._scores[:0]
            yield self._settle(new, timeline, len(timeline) - length_s if final else None)
            if final:
                return

    def _settle(
        self, track: np.ndarray, timeline: Timeline, lacking_s: float | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        for at, stage in enumerate(self._stages):
            if at == len(self._setup.chain.before):
                self._scores = np.concatenate([self._scores, track])
            track = stage.feed(track, lacking_s)
            track = track.astype(bool) if at >= len(self._setup.chain.before) else track
        count, waiting = len(track), np.concatenate(self._waiting)
        rows = np.c_[self._scores[:count], waiting[:count, 1 : 1 + len(self._setup.shared_by)]]
        self._waiting, self._scores = [waiting[count:]], self._scores[count:]
        self._given += count
        return timeline.spans(np.arange(self._given - count, self._given)), rows, track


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
