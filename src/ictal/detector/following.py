"""Scoring a segment while it grows. Each stage passes on only what more signal cannot change."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ictal.detector.bundle import Manifest
from ictal.features.computed import compute_frames
from ictal.models.base import Predictor
from ictal.models.seconds import raw_rows
from ictal.scoring.postprocess import PostProcess
from ictal.scoring.steps import Step
from ictal.signals.derivation import Derivation
from ictal.signals.recording import Recording, Segment
from ictal.signals.resample import reach_s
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
        front = self.manifest
        if sliding := front.model.reach(front.spec):
            own = math.ceil(0.5 / front.features.hop_s) + 1
            return sliding[0] + own, sliding[1] + own
        off_centre = (front.stride_s - 1) / 2 / front.features.hop_s
        ahead = math.ceil(off_centre + front.window_frames / 2) if front.window_frames > 1 else 0
        return ahead + front.window_frames + math.ceil(off_centre), ahead or math.ceil(off_centre)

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
        front, features = self.manifest, self.manifest.features
        middle_s = max((front.window_frames - 0.5) * features.hop_s, features.frame_s / 2)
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
        length_s, front = timeline.duration_s, setup.manifest
        ready = math.floor(length_s - setup.lead_s + 1e-9) if length_s >= setup.opening_s else 0
        ready = len(timeline) if ended else ready
        reach = front.model.reach(front.spec)
        while (last := min(ready, self._scored + _MOST_ROWS)) > self._scored or ended:
            if rows := range(self._scored, last):
                raw = raw_rows(setup.predictor, front, self._frames, timeline, rows, reach)
                own = int(front.own_frames(timeline, np.array([last - 1]))[0])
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
