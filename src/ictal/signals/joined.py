"""Several files of one recording, such as its EEG and its ECG, on one time axis."""

from collections.abc import Sequence

import numpy as np

from ictal.core.errors import IctalError, some
from ictal.signals.recording import Annotation, Recording, Segment

_MAX_LOSS_S = 60
_MAX_LOSS_SHARE = 0.01


class JoinedRecording(Recording):
    """The channels of all parts, over the time that all of them cover.

    Parts are aligned by their start times, and time 0 is the first part's.
    """

    def __init__(self, parts: Sequence[Recording]) -> None:
        main = parts[0]
        self.name, self.start, self._parts = main.name, main.start, parts
        self.channels = [channel for part in parts for channel in part.channels]
        self._homes = [(p, i) for p, part in enumerate(parts) for i in range(len(part.channels))]
        shifts_s = [
            (part.start - main.start).total_seconds() if part.start and main.start else 0.0
            for part in parts
        ]
        self._spans = [
            np.reshape([(t + shift, t + shift + n) for t, n in part.segments], (-1, 2))
            for part, shift in zip(parts, shifts_s, strict=True)
        ]
        self.segments = _shared(self._spans)
        notes = [note for part in parts for note in part.notes]
        notes += [
            f"a companion file starts {s:+g} s from it, and was aligned" for s in shifts_s if s
        ]
        lost_s = main.duration_s - self.duration_s
        if not self.segments or lost_s > max(_MAX_LOSS_S, _MAX_LOSS_SHARE * main.duration_s):
            raise IctalError(
                f"{main.name} lasts {main.duration_s:g} s, but by their start times and lengths "
                f"only {self.duration_s:g} s of it is also in {some(p.name for p in parts[1:])}. "
                "Mend the start times, or move that file away to use this one alone."
            )
        if lost_s > 1e-6:
            notes.append(f"{lost_s:g} s that a companion file does not cover were left out")
        self.notes = list(dict.fromkeys(notes))

    def read(self, picks: Sequence[int], segment: int, start: int, stop: int) -> np.ndarray:
        out = np.empty((len(picks), stop - start), np.float32)
        onset_s, sfreq = self.segments[segment].onset_s, self.channels[picks[0]].sfreq
        for number, part in enumerate(self._parts):
            rows = [row for row, pick in enumerate(picks) if self._homes[pick][0] == number]
            if not rows:
                continue
            own, starts_s = [self._homes[picks[row]][1] for row in rows], self._spans[number][:, 0]
            within = int(np.searchsorted(starts_s, onset_s + 1e-6)) - 1
            room = part.n_samples(own[0], within) - self.n_samples(picks[0], segment)
            skip = min(round((onset_s - starts_s[within]) * sfreq), room)
            out[rows] = part.read(own, within, skip + start, skip + stop)
        return out

    def annotations(self) -> list[Annotation]:
        return self._parts[0].annotations()

    def clip_limits_uv(self, pick: int) -> tuple[float, float]:
        number, own = self._homes[pick]
        return self._parts[number].clip_limits_uv(own)


def _shared(spans: Sequence[np.ndarray]) -> list[Segment]:
    """The stretches that lie within a span of every list."""
    starts, stops = (np.sort(np.concatenate([own[:, end] for own in spans])) for end in (0, 1))
    # As each list is disjoint, all are open between a stop and the n-th start from its place.
    pairs = zip(starts[len(spans) - 1 :], stops, strict=False)
    return [Segment(round(float(a), 9), round(float(b - a), 9)) for a, b in pairs if b - a > 0.01]
