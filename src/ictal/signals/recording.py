"""A recording: channels that can be read piece by piece, on a time axis that may have gaps."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import soxr
from numpy.typing import ArrayLike

from ictal.core.messages import IctalError, some
from ictal.signals.channels import Channel, in_context


class Segment(NamedTuple):
    """A stretch recorded without a break. Times count from the recording's start."""

    onset_s: float
    duration_s: float


class Annotation(NamedTuple):
    """A note stored in the signal file. The duration is None where the file gives none."""

    onset_s: float
    duration_s: float | None
    text: str


class Recording(ABC):
    """Signals in microvolts. Opening one reads no samples."""

    name: str
    """What error messages call it."""
    channels: Sequence[Channel]
    segments: Sequence[Segment]
    start: datetime | None = None
    """The wall clock at time 0, if the file has a valid one."""
    notes: Sequence[str] = ()
    """Oddities that were put right while reading."""
    side_files: Sequence[str] = ()
    """The names of other files, beside the one that was opened, that hold its samples."""

    @abstractmethod
    def read(self, picks: Sequence[int], segment: int, start: int, stop: int) -> np.ndarray:
        """Read samples `start:stop` of a segment, for channels that share a rate.

        Returns
        -------
        ndarray of float32, shape (len(picks), stop - start)
        """

    def annotations(self) -> list[Annotation]:
        return []

    def clip_limits_uv(self, pick: int) -> tuple[float, float]:
        """The lowest and highest values that the channel can store."""
        return -math.inf, math.inf

    def n_samples(self, pick: int, segment: int) -> int:
        return round(self.segments[segment].duration_s * self.channels[pick].sfreq)

    @property
    def duration_s(self) -> float:
        """Recorded time, gaps not counted."""
        return math.fsum(segment.duration_s for segment in self.segments)

    @property
    def end_s(self) -> float:
        return sum(self.segments[-1]) if self.segments else 0.0


class ArrayRecording(Recording):
    """A signal held in memory: shape (channels, samples), in microvolts."""

    def __init__(self, signal_uv: ArrayLike, sfreq: float, ch_names: Sequence[str]) -> None:
        self.name = "the signal"
        try:
            self._signal = np.asarray(signal_uv, dtype=np.float32)
        except (TypeError, ValueError):
            raise IctalError("The signal must be numbers, with one row a channel.") from None
        shape = self._signal.shape
        if len(shape) != 2 or shape[0] != len(ch_names) or not shape[1]:
            raise IctalError(
                f"The signal has shape {shape}, but {len(ch_names)} channel names call for "
                f"({len(ch_names)}, samples). Give one row a channel."
            )
        if not (math.isfinite(sfreq) and sfreq > 0):
            raise IctalError(f"sfreq is {sfreq}. Give the sampling rate in Hz.")
        self.channels = in_context([Channel.from_label(str(label), sfreq) for label in ch_names])
        self.segments = [Segment(0.0, shape[1] / sfreq)]

    def read(self, picks: Sequence[int], segment: int, start: int, stop: int) -> np.ndarray:
        return self._signal[list(picks), start:stop]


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


# Context on each side, in samples of the slower rate. It exceeds half of soxr's filter.
_MARGIN = 128
_MAX_ALIGNMENT_S = 16
_TILE_S = 4


def resampled_length(recording: Recording, segment: int, sfreq: float) -> int:
    return max(1, round(recording.segments[segment].duration_s * sfreq))


def read_resampled(
    recording: Recording, picks: Sequence[int], sfreq: float, segment: int, start: int, stop: int
) -> np.ndarray:
    """Read samples `start:stop` of a segment, counted at `sfreq`. No filter crosses a gap.

    Returns
    -------
    ndarray of float32, shape (len(picks), stop - start)
    """
    rows_by_rate = defaultdict(list)
    for row, pick in enumerate(picks):
        rows_by_rate[recording.channels[pick].sfreq].append(row)
    out = np.empty((len(picks), stop - start), np.float32)
    for rows in rows_by_rate.values():
        out[rows] = _at_rate(recording, [picks[row] for row in rows], sfreq, segment, start, stop)
    return out


def reach_s(source: float, sfreq: float) -> tuple[float, float]:
    """How much signal before and after a sample can bear on it, once it is resampled."""
    if source == sfreq:
        return 0.0, 0.0
    after_s = _TILE_S + (_margin(source, sfreq) + 2) / source
    return after_s + (_period(source, sfreq) or 0) / source, after_s


def _margin(source: float, sfreq: float) -> int:
    return math.ceil(_MARGIN * max(1, source / sfreq))


def _period(source: float, sfreq: float) -> int | None:
    """How many of the source's samples lie between two that both rates share, if few do."""
    period = Fraction(sfreq / source).limit_denominator(10**6).denominator
    return period if period <= _MAX_ALIGNMENT_S * source else None


def _at_rate(
    recording: Recording, picks: list[int], sfreq: float, segment: int, start: int, stop: int
) -> np.ndarray:
    """Resample in fixed tiles, so that a sample has the same bits however it is read."""
    source = recording.channels[picks[0]].sfreq
    if source == sfreq:
        return _padded(recording, picks, segment, start, stop)
    ratio, size, margin = sfreq / source, round(_TILE_S * sfreq), _margin(source, sfreq)
    period, tiles = _period(source, sfreq), range(start // size * size, stop, size)
    # Begin on a sample that both rates share. Where there is none nearby, the error in time is
    # under half a sample, and it does not build up.
    firsts = [(math.floor(at / ratio) - margin) // (period or 1) * (period or 1) for at in tiles]
    lasts = [math.ceil((at + size) / ratio) + margin for at in tiles]
    signal = _padded(recording, picks, segment, firsts[0], lasts[-1])
    out = np.empty((len(picks), len(tiles), size), np.float32)
    for own, at, first, last in zip(out.swapaxes(0, 1), tiles, firsts, lasts, strict=True):
        piece = signal[:, first - firsts[0] : last - firsts[0]]
        # The filter's rounding error scales with the level, which for DC amplifiers dwarfs the EEG.
        level, skip = piece[:, piece.shape[1] // 2, None].copy(), at - round(first * ratio)
        np.add(_resampled(piece - level, source, sfreq, period)[:, skip : skip + size], level, own)
    return out.reshape(len(picks), -1)[:, start - tiles[0] : stop - tiles[0]]


def _resampled(signal: np.ndarray, source: float, sfreq: float, period: int | None) -> np.ndarray:
    if period is None:
        return np.stack([soxr.resample(row, source, sfreq) for row in signal])
    from scipy import fft

    size = fft.next_fast_len(-(-signal.shape[1] // period), real=True) * period
    response = _response(source, sfreq, size)
    spectra = fft.rfft(signal, size)[:, : len(response)] * response
    return fft.irfft(spectra, round(size * sfreq / source))


@lru_cache(maxsize=32)
def _response(source: float, sfreq: float, size: int) -> np.ndarray:
    """soxr's filter as a gain for each frequency. On short tiles, that is quicker than soxr."""
    pulse, length = np.zeros(size), round(size * sfreq / source)
    pulse[size // 2] = 1
    bins = min(size, length) // 2 + 1
    heard = np.fft.rfft(soxr.resample(pulse, source, sfreq), length)
    return (heard[:bins] / np.fft.rfft(pulse)[:bins]).astype(np.complex64)


def _padded(
    recording: Recording, picks: list[int], segment: int, start: int, stop: int
) -> np.ndarray:
    """Read at the channels' own rate, mirroring the signal past the segment's ends."""
    last = recording.n_samples(picks[0], segment) - 1
    if start >= 0 and stop <= last + 1:
        return recording.read(picks, segment, start, stop)
    places = last - np.abs(np.arange(start, stop) % max(2 * last, 1) - last)
    low = int(places.min())
    return recording.read(picks, segment, low, int(places.max()) + 1)[:, places - low]
