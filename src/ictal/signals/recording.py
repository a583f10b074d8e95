"""The `Recording` interface that every reader implements, and reading one at another rate.

A recording is read piece by piece, in microvolts, and its time axis may have gaps. `read_resampled`
reads a piece at any sampling rate, and gives each sample the same value wherever the piece begins
and ends.
"""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from fractions import Fraction
from functools import cache, lru_cache
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import soxr
from numpy.typing import ArrayLike

from ictal.core.files import decode
from ictal.core.messages import IctalError, some
from ictal.signals.channels import Channel, in_context, microvolts_per

# Companion files may leave the larger of these two amounts of the main file uncovered.
_MAX_UNCOVERED_S = 60
_MAX_UNCOVERED_FRACTION = 0.01

# The signal read on each side of a tile, in samples at the lower of the two rates. It is more than
# half the length of soxr's filter.
_FILTER_MARGIN = 128
_MAX_ALIGNMENT_S = 16
_TILE_S = 4
_TILES = 4  # So many are filtered in one call, which still fits the processor's cache.


class Segment(NamedTuple):
    """A stretch recorded without a gap. Its onset is in seconds from the recording's start."""

    onset_s: float
    duration_s: float


class Annotation(NamedTuple):
    """An annotation stored in the signal file. The duration is None if the file gives none."""

    onset_s: float
    duration_s: float | None
    text: str


def annotation_text(raw: bytes) -> str:
    """Decode a text without losing a byte, since it may be in a code page that is not named."""
    text = decode(raw)
    return raw.decode("latin-1") if "\ufffd" in text else text


class Recording(ABC):
    """A multichannel signal in microvolts, made of one or more continuous segments.

    Opening a recording reads no samples. In the methods, a `pick` is an index into `channels` and a
    `segment` is an index into `segments`.
    """

    name: str
    """The recording's name in error messages: usually its path."""
    channels: Sequence[Channel]
    segments: Sequence[Segment]
    start: datetime | None = None
    """The date and time of day at time 0, or None if the file has no valid one."""
    notes: Sequence[str] = ()
    """Irregularities in the file that were tolerated or corrected while reading it."""
    side_files: Sequence[str] = ()
    """The other files that hold its samples, such as a `.eeg`, by their paths from its folder."""
    marker_files: Sequence[str] = ()
    """The other files that hold its annotations, such as a `.vmrk`."""

    @abstractmethod
    def read(self, picks: Sequence[int], segment: int, start: int, stop: int) -> np.ndarray:
        """Read samples `start:stop` of a segment, from channels that have one sampling rate.

        Returns
        -------
        ndarray of float32, shape (len(picks), stop - start)
            In microvolts.
        """

    def annotations(self) -> list[Annotation]:
        """Return the annotations that are stored with the signal. If they are lost, it raises."""
        return []

    def clip_limits_uv(self, pick: int) -> tuple[float, float]:
        """Return the values, in microvolts, at or beyond which a channel's sample is clipped."""
        return -math.inf, math.inf

    def n_samples(self, pick: int, segment: int) -> int:
        """Return the number of samples that a channel has in a segment, at its own rate."""
        return round(self.segments[segment].duration_s * self.channels[pick].sfreq)

    @property
    def duration_s(self) -> float:
        """The recorded time in seconds, without the gaps."""
        return math.fsum(segment.duration_s for segment in self.segments)

    @property
    def end_s(self) -> float:
        """The end of the last segment, in seconds from the recording's start."""
        return sum(self.segments[-1]) if self.segments else 0.0


class ArrayRecording(Recording):
    """A signal held in memory: shape (n_channels, n_samples), in microvolts, at `sfreq` Hz."""

    def __init__(self, signal_uv: ArrayLike, sfreq: float, ch_names: Sequence[str]) -> None:
        self.name = "the signal"
        try:
            self._signal = np.asarray(signal_uv, dtype=np.float32)
        except (TypeError, ValueError):
            raise IctalError("The signal must be numbers, with one row per channel.") from None
        shape = self._signal.shape
        if len(shape) != 2 or shape[0] != len(ch_names) or not shape[1]:
            raise IctalError(
                f"The signal has shape {shape}, but {len(ch_names)} channel names call for "
                f"({len(ch_names)}, samples). Give one row per channel."
            )
        if not (math.isfinite(sfreq) and sfreq > 0):
            raise IctalError(f"sfreq is {sfreq}. Give the sampling rate in Hz.")
        self.channels = in_context([Channel.from_label(str(label), sfreq) for label in ch_names])
        self.segments = [Segment(0.0, shape[1] / sfreq)]

    def read(self, picks: Sequence[int], segment: int, start: int, stop: int) -> np.ndarray:
        return self._signal[list(picks), start:stop]


class JoinedRecording(Recording):
    """Several files of one recording, such as its EEG and its ECG, read as one.

    It has the channels of all parts, over the time that all of them cover. The parts are aligned by
    their start times. Time 0 and the annotations are those of the first part.
    """

    def __init__(self, parts: Sequence[Recording]) -> None:
        main = parts[0]
        self.name, self.start, self._parts = main.name, main.start, parts
        self.channels = [channel for part in parts for channel in part.channels]
        self._origins = [(p, i) for p, part in enumerate(parts) for i in range(len(part.channels))]
        shifts_s = [
            (part.start - main.start).total_seconds() if part.start and main.start else 0.0
            for part in parts
        ]
        self._spans = [
            np.reshape([(t + shift, t + shift + n) for t, n in part.segments], (-1, 2))
            for part, shift in zip(parts, shifts_s, strict=True)
        ]
        self.segments = _common_segments(self._spans)
        notes = [note for part in parts for note in part.notes]
        notes += [
            f"a companion file starts {s:+g} s from it, and was aligned" for s in shifts_s if s
        ]
        lost_s = main.duration_s - self.duration_s
        if not self.segments or lost_s > max(
            _MAX_UNCOVERED_S, _MAX_UNCOVERED_FRACTION * main.duration_s
        ):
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
            rows = [row for row, pick in enumerate(picks) if self._origins[pick][0] == number]
            if not rows:
                continue
            own, starts_s = (
                [self._origins[picks[row]][1] for row in rows],
                self._spans[number][:, 0],
            )
            within = int(np.searchsorted(starts_s, onset_s + 1e-6)) - 1
            room = part.n_samples(own[0], within) - self.n_samples(picks[0], segment)
            skip = min(round((onset_s - starts_s[within]) * sfreq), room)
            out[rows] = part.read(own, within, skip + start, skip + stop)
        return out

    def annotations(self) -> list[Annotation]:
        return self._parts[0].annotations()

    def clip_limits_uv(self, pick: int) -> tuple[float, float]:
        number, own = self._origins[pick]
        return self._parts[number].clip_limits_uv(own)


class RelabelledRecording(Recording):
    """A recording whose channels have other names, types or units than its file gives them."""

    def __init__(self, source: Recording, channels: Sequence[Channel]) -> None:
        self.name, self.start, self._source = source.name, source.start, source
        self.channels, self.segments, self.notes = channels, source.segments, source.notes
        self._gains = np.array(
            [
                (microvolts_per(new.unit) or 1) / (microvolts_per(old.unit) or 1)
                for old, new in zip(source.channels, channels, strict=True)
            ],
            np.float32,
        )

    def read(self, picks: Sequence[int], segment: int, start: int, stop: int) -> np.ndarray:
        return self._source.read(picks, segment, start, stop) * self._gains[list(picks), None]

    def annotations(self) -> list[Annotation]:
        return self._source.annotations()

    def clip_limits_uv(self, pick: int) -> tuple[float, float]:
        low, high = self._source.clip_limits_uv(pick)
        return low * float(self._gains[pick]), high * float(self._gains[pick])


def relabelled(recording: Recording, channels: Sequence[Channel]) -> Recording:
    """Return the recording with these channels in place of its own, one for one."""
    same = list(recording.channels) == list(channels)
    return recording if same else RelabelledRecording(recording, channels)


def _common_segments(spans: Sequence[np.ndarray]) -> list[Segment]:
    """Intersect lists of disjoint (start, stop) spans. Overlaps up to 10 ms are dropped."""
    starts, stops = (np.sort(np.concatenate([own[:, end] for own in spans])) for end in (0, 1))
    # Each of the n lists is disjoint, so all n overlap from start i + n - 1 to stop i.
    pairs = zip(starts[len(spans) - 1 :], stops, strict=False)
    return [Segment(round(float(a), 9), round(float(b - a), 9)) for a, b in pairs if b - a > 0.01]


def read_resampled(
    recording: Recording, picks: Sequence[int], sfreq: float, segment: int, start: int, stop: int
) -> np.ndarray:
    """Read samples `start:stop` of a segment, resampled to and counted at `sfreq` Hz.

    The channels may have different rates. The anti-aliasing filter never reaches across a gap.

    Returns
    -------
    ndarray of float32, shape (len(picks), stop - start)
        In microvolts.
    """
    _keep_freed_memory()
    rows_by_rate = defaultdict(list)
    for row, pick in enumerate(picks):
        rows_by_rate[recording.channels[pick].sfreq].append(row)
    if len(rows_by_rate) == 1:
        return _resample_in_tiles(recording, list(picks), sfreq, segment, start, stop)
    out = np.empty((len(picks), stop - start), np.float32)
    for rows in rows_by_rate.values():
        out[rows] = _resample_in_tiles(
            recording, [picks[row] for row in rows], sfreq, segment, start, stop
        )
    return out


def resampled_length(recording: Recording, segment: int, sfreq: float) -> int:
    """Return the number of samples in a segment at `sfreq` Hz. It is at least 1."""
    return max(1, round(recording.segments[segment].duration_s * sfreq))


def reach_s(source_sfreq: float, sfreq: float) -> tuple[float, float]:
    """Return how many seconds of signal before and after a resampled sample can affect it."""
    if source_sfreq == sfreq:
        return 0.0, 0.0
    after_s = _TILE_S + (_filter_margin(source_sfreq, sfreq) + 2) / source_sfreq
    return after_s + (_alignment_period(source_sfreq, sfreq) or 0) / source_sfreq, after_s


@cache
def _keep_freed_memory() -> None:
    """Have glibc reuse each block's memory, which saves a third of the time in page faults.

    It gives memory back to the system only beyond twice the largest array that it has seen freed.
    """
    np.empty(30 * 2**20, np.uint8)


def _resample_in_tiles(
    recording: Recording, picks: list[int], sfreq: float, segment: int, start: int, stop: int
) -> np.ndarray:
    """Resample in tiles at fixed positions, so that no sample depends on the piece asked for."""
    source_sfreq = recording.channels[picks[0]].sfreq
    if source_sfreq == sfreq:
        return _read_padded(recording, picks, segment, start, stop)
    ratio, size, margin = (
        sfreq / source_sfreq,
        round(_TILE_S * sfreq),
        _filter_margin(source_sfreq, sfreq),
    )
    period, tiles = _alignment_period(source_sfreq, sfreq), range(start // size * size, stop, size)
    # Begin each tile on a sample that both rates share. Where there is none nearby, the timing
    # error is under half a sample, and it does not accumulate.
    firsts = [(math.floor(at / ratio) - margin) // (period or 1) * (period or 1) for at in tiles]
    lasts = [math.ceil((at + size) / ratio) + margin for at in tiles]
    signal = _read_padded(recording, picks, segment, firsts[0], lasts[-1])
    out = np.empty((len(picks), len(tiles), size), np.float32)
    skips = [at - round(first * ratio) for at, first in zip(tiles, firsts, strict=True)]
    places = zip(np.subtract(lasts, firsts).tolist(), skips, strict=True)
    for (width, skip), alike in groupby(enumerate(places), itemgetter(1)):
        numbers = [number for number, _ in alike]
        for own in (numbers[at : at + _TILES] for at in range(0, len(numbers), _TILES)):
            pieces = [signal[:, firsts[number] - firsts[0] :][:, :width] for number in own]
            found, levels = _resample_tiles(pieces, source_sfreq, sfreq, period)
            np.add(found[..., skip : skip + size], levels, out[:, own[0] : own[-1] + 1])
    return out.reshape(len(picks), -1)[:, start - tiles[0] : stop - tiles[0]]


def _resample_tiles(
    pieces: Sequence[np.ndarray], source_sfreq: float, sfreq: float, period: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """Resample pieces of one shape less their levels, and return both as (channels, pieces, n).

    A DC offset can be far larger than the EEG, and rounding error scales with it.
    """
    from scipy import fft

    channels, width = pieces[0].shape
    size = fft.next_fast_len(-(-width // period), real=True) * period if period else width
    levels = np.stack([piece[:, width // 2, None] for piece in pieces], axis=1)
    padded = np.empty((channels, len(pieces), size), np.float32)
    padded[..., width:] = 0
    for at, piece in enumerate(pieces):
        np.subtract(piece, levels[:, at], padded[:, at, :width])
    if period is None:
        return np.apply_along_axis(soxr.resample, -1, padded, source_sfreq, sfreq), levels
    response = _frequency_response(source_sfreq, sfreq, size)
    spectra = fft.rfft(padded)[..., : len(response)]
    spectra *= response
    return fft.irfft(spectra, round(size * sfreq / source_sfreq)), levels


@lru_cache(maxsize=32)
def _frequency_response(source_sfreq: float, sfreq: float, size: int) -> np.ndarray:
    """Return the frequency response of soxr's filter, for an FFT of `size` samples.

    On short tiles, multiplying by it is faster than calling soxr.
    """
    pulse, length = np.zeros(size), round(size * sfreq / source_sfreq)
    pulse[size // 2] = 1
    bins = min(size, length) // 2 + 1
    filtered = np.fft.rfft(soxr.resample(pulse, source_sfreq, sfreq), length)
    return (filtered[:bins] / np.fft.rfft(pulse)[:bins]).astype(np.complex64)


def _filter_margin(source_sfreq: float, sfreq: float) -> int:
    return math.ceil(_FILTER_MARGIN * max(1, source_sfreq / sfreq))


def _alignment_period(source_sfreq: float, sfreq: float) -> int | None:
    """Return the number of source samples between two instants that both rates sample.

    It is None if such instants are more than `_MAX_ALIGNMENT_S` apart.
    """
    period = Fraction(sfreq / source_sfreq).limit_denominator(10**6).denominator
    return period if period <= _MAX_ALIGNMENT_S * source_sfreq else None


def _read_padded(
    recording: Recording, picks: list[int], segment: int, start: int, stop: int
) -> np.ndarray:
    """Read at the channels' own rate, mirroring the signal past the segment's ends."""
    last = recording.n_samples(picks[0], segment) - 1
    if start >= 0 and stop <= last + 1:
        return recording.read(picks, segment, start, stop)
    places = last - np.abs(np.arange(start, stop) % max(2 * last, 1) - last)
    low = int(places.min())
    return recording.read(picks, segment, low, int(places.max()) + 1)[:, places - low]
