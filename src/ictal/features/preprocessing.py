"""Preprocessing: from a recording to the windows of features that a model sees.

A segment is a stretch of a recording with no gap. It is cut into frames, each frame becomes
features, and a window is a run of consecutive frames. `ComputedFrames` gives the frames of a whole
recording, for detection. `Excerpt` gives the windows within one seizure, for classification.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, lru_cache
from itertools import compress, pairwise, product
from typing import Annotated, Protocol, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from pydantic import Field, model_validator

from ictal.core.messages import IctalError, some
from ictal.core.settings import ADDED, Settings
from ictal.core.threads import Threads
from ictal.dataset.records import Record
from ictal.features.base import FEATURES, FeatureSet
from ictal.signals.channels import Channel
from ictal.signals.montages import MONTAGES, Derivation, MissingChannelsError, Montage
from ictal.signals.quality import Quality, judge_quality
from ictal.signals.recording import Recording, read_resampled, resampled_length
from ictal.signals.timeline import Timeline

_BLOCK_S = 256
_BATCH_WINDOWS = 256


class Frames(Protocol):
    """A recording's features, shape (frames, channels, features), with its segments end to end.

    An array will do, and so will anything that computes a slice of frames on demand.
    """

    def __getitem__(self, rows: slice, /) -> np.ndarray: ...


class Preprocessing(Settings):
    """The settings that turn a recording into a model's input: montage, features and windows."""

    montage: Annotated[Montage, MONTAGES]
    """The channels that the model sees, and how they are derived from the recorded ones."""
    features: Annotated[FeatureSet, FEATURES]
    """What is computed from each frame of signal."""
    window_s: float | None = Field(None, gt=0, le=600)
    """The length of the window that the model sees to score one second, in seconds. The default is
    a single frame."""
    stride_s: Annotated[int, ADDED] = Field(1, ge=1)
    """The step between scored windows, in seconds. All seconds of one step get the same score. If
    it equals `window_s`, windows are clips that do not overlap. In training, a window is labelled
    as a seizure if any second of its step is one."""
    overlap: Annotated[float | None, ADDED] = Field(None, ge=0, lt=1)
    """For `seizure-type`: the fraction of a window that the next one also covers. The default is
    0.5."""

    @model_validator(mode="after")
    def _check_fit(self) -> Self:
        self.features.check(self.montage)
        if self.window_frames < 1:
            raise ValueError(
                f"window_s must be at least the features' hop_s, {self.features.hop_s}."
            )
        self.check_stride("stride_s")
        return self

    def check_stride(self, key: str) -> None:
        """Raise `ValueError` if the stride in the setting `key` is longer than a window."""
        if (stride_s := getattr(self, key) or 1) > max(self.span_s + 1e-6, 1):
            raise ValueError(
                f"{key} is {stride_s}, but a window covers {self.span_s:g} s, so some signal would "
                "go unseen. Lower it."
            )

    @property
    def span_s(self) -> float:
        """The length of signal that one window covers, in seconds."""
        return (self.window_frames - 1) * self.features.hop_s + self.features.frame_s

    @property
    def window_frames(self) -> int:
        """The number of frames in one window."""
        return round((self.window_s or self.features.hop_s) / self.features.hop_s)

    @property
    def window_length_s(self) -> float:
        """The time that one window's frames stand for. It is `window_s`, in whole frames."""
        return self.window_frames * self.features.hop_s

    @property
    def frame_shape(self) -> tuple[int, int]:
        """The shape of one frame, (channels, features). A masked channel's features are NaN."""
        return frame_shape_of(self.features, len(self.montage.names) or 1)

    @property
    def window_shape(self) -> tuple[int, int, int]:
        """The shape of one window as the model sees it, (frames, channels, features)."""
        channels, size = self.frame_shape
        frames, size = self.features.window_shape(self.window_frames, size)
        return frames, channels, size

    @property
    def window_values(self) -> int:
        """The number of values in one window."""
        return math.prod(self.window_shape)

    def derive(self, channels: Sequence[Channel], source: str) -> Derivation:
        """Work out how to derive the montage from a recording's channels.

        Raises `MissingChannelsError`, which names `source`, if channels are missing or are sampled
        too slowly for the features.
        """
        return _derive(self.montage, self.features, channels, source)

    def finish(self, windows: np.ndarray, length: int = 1) -> np.ndarray:
        """Map stored frames, (n, frames, channels, features), to the model's input.

        Each of the n rows holds `length` windows end to end, and each window is finished
        separately.
        """
        found = self.features.finish(windows.reshape(len(windows) * length, -1, *windows.shape[2:]))
        return found.reshape(len(windows), -1, *found.shape[2:])

    def transform(self, frames: np.ndarray, present: np.ndarray) -> np.ndarray:
        """Map signal in microvolts, (n, channels present, samples), to (n, *frame_shape).

        `present` flags the montage's channels that were recorded. The others get NaN.
        """
        found = self.features.transform(frames).astype(np.float32, copy=False)
        if self.features.POOLS_CHANNELS or present.all():
            return found
        out = np.full((len(frames), *self.frame_shape), np.nan, np.float32)
        out[:, present] = found
        return out

    def transform_sound(
        self, frames: np.ndarray, present: np.ndarray, bad: np.ndarray
    ) -> np.ndarray:
        """Do as `transform` does, but mask what `bad` flags, shape (n, channels present)."""
        if not bad.any():
            return self.transform(frames, present)
        out = np.full((len(frames), *self.frame_shape), np.nan, np.float32)
        patterns, pattern_of = np.unique(bad, axis=0, return_inverse=True)
        for at, lost in enumerate(patterns):
            if not (lost.all() or (lost.any() and self.features.NEEDS_EVERY_CHANNEL)):
                rows, sound = pattern_of.ravel() == at, present.copy()
                sound[present] = ~lost
                out[rows] = self.transform(frames[rows][:, ~lost], sound)
        return out

    def frame_bounds(self, timeline: Timeline) -> np.ndarray:
        """Return `bounds`, such that segment `i` has the frames `bounds[i]:bounds[i + 1]`."""
        lengths = np.array([segment.duration_s for segment in timeline.segments])
        counts = np.maximum(np.ceil(lengths / self.features.hop_s - 1e-6), 1).astype(int)
        return np.concatenate([[0], np.cumsum(counts)])

    def windows(
        self, timeline: Timeline, stride_s: int | None = None, rows: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the first frame of each second's window, and how many real frames it has.

        `rows` are indices into the timeline's seconds, by default all of them, and both results
        have their shape. A window is centred on its stride, and shifted where it would leave its
        segment.
        """
        bounds, width = self.frame_bounds(timeline), self.window_frames
        segment, second = timeline.locate(np.arange(len(timeline)) if rows is None else rows)
        held = np.minimum(np.diff(bounds)[segment], width)
        stride_s = stride_s or self.stride_s
        middle_s = (second // stride_s + 0.5) * stride_s
        centred = np.floor(middle_s / self.features.hop_s - width / 2 + 0.5).astype(int)
        return np.clip(bounds[segment] + centred, bounds[segment], bounds[segment + 1] - held), held

    def starts_s(self, timeline: Timeline, first: np.ndarray) -> np.ndarray:
        """Return when the windows with these first frames start, counted in the timeline's rows."""
        bounds = self.frame_bounds(timeline)
        segment = np.searchsorted(bounds, first, side="right") - 1
        return timeline.bounds[segment] + (first - bounds[segment]) * self.features.hop_s

    def own_frames(self, timeline: Timeline, rows: np.ndarray) -> np.ndarray:
        """Return the index of the frame at the middle of each of the timeline's seconds `rows`."""
        bounds, (segment, second) = self.frame_bounds(timeline), timeline.locate(rows)
        middle = ((second + 0.5) / self.features.hop_s).astype(int)
        return np.minimum(bounds[segment] + middle, bounds[segment + 1] - 1)

    def frame_indices(self, first: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Expand the result of `windows` to frame indices, shape (windows, frames).

        A segment that is shorter than a window is repeated to fill it.
        """
        return first[:, None] + np.arange(self.window_frames) % held[:, None]


@cache
def frame_shape_of(features: FeatureSet, channels: int) -> tuple[int, int]:
    """Return the (channels, features) that one frame gives, or raise a `ValueError`."""
    frames = np.zeros((1, channels, features.frame_samples), np.float32)
    with np.errstate(all="ignore"):
        shape = np.shape(features.transform(frames))
    rows = 1 if features.POOLS_CHANNELS else channels
    if len(shape) != 3 or shape[:2] != (1, rows):
        raise ValueError(
            f"the features {features.name!r} turn shape {frames.shape} into {shape}. Make "
            f"`transform` return (1, {rows}, features), or set POOLS_CHANNELS if it gives one row "
            "for all channels."
        )
    return shape[1], shape[2]


def _read_filtered(
    recording: Recording,
    derivation: Derivation,
    features: FeatureSet,
    segment: int,
    start: int,
    stop: int,
    quality: Quality | None = None,
) -> np.ndarray:
    """Read samples `start:stop` of a segment, resampled and filtered for the features.

    The result is in microvolts, shape (channels present, samples). The filter sees the signal on
    both sides of the range, so there are no edge effects within a segment.
    """
    taps = features.taps()
    half = 0 if taps is None else len(taps) // 2
    first, sfreq = start - half, features.sfreq
    recorded = read_resampled(recording, derivation.picks, sfreq, segment, first, stop + half)
    signal = derivation.mix(quality.without_rails(recorded, first, sfreq) if quality else recorded)
    if not np.isfinite(signal).all():
        raise IctalError(f"{recording.name} holds samples that are NaN or infinite.")
    if taps is None:
        return signal
    from scipy import fft

    size = fft.next_fast_len(signal.shape[1], real=True)
    filtered = fft.irfft(fft.rfft(signal.astype(float), size) * fft.rfft(taps, size), size)
    return filtered[:, 2 * half : signal.shape[1]].astype(np.float32)


def compute_frames(
    recording: Recording,
    derivation: Derivation,
    preprocessing: Preprocessing,
    segment: int,
    numbers: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Compute consecutive frames of one segment, shape (len(numbers), channels, features).

    `numbers` count frames from the segment's start. But for rounding, a frame is the same in
    whatever range it is computed. A channel is masked in the frames where it is not EEG, which the
    second result flags, shape (len(numbers), channels present).
    """
    features, width = preprocessing.features, preprocessing.features.frame_samples
    length = resampled_length(recording, segment, features.sfreq)
    starts = np.rint((numbers + 0.5) * features.hop_s * features.sfreq - width / 2).astype(int)
    starts = np.clip(starts, 0, max(length - width, 0))
    start, stop = int(starts[0]), min(int(starts[-1]) + width, length)
    sfreq, half = features.sfreq, 0 if (taps := features.taps()) is None else len(taps) // 2
    span_s = (start - half) / sfreq, (stop + half) / sfreq
    quality = judge_quality(recording, derivation, segment, *span_s)
    signal = _read_filtered(recording, derivation, features, segment, start, stop, quality)
    if length < width:
        signal = np.pad(signal, ((0, 0), (0, width - length)), mode="reflect")
    frames = sliding_window_view(signal, width, axis=1).swapaxes(0, 1)[starts - start]
    bad = quality.bad_between(starts / sfreq, np.minimum(starts + width, length) / sfreq)
    return preprocessing.transform_sound(frames, derivation.present, bad), bad


class ComputedFrames:
    """A recording's `Frames`, computed one block at a time when they are sliced.

    The feature store is filled from this class, so stored and freshly computed features are equal.
    Any `threads` compute the blocks that come next. `advance` is told each block's share of all.
    """

    def __init__(
        self,
        recording: Recording,
        preprocessing: Preprocessing,
        threads: Threads | None = None,
        advance: Callable[[float], None] | None = None,
    ) -> None:
        self._recording, self._preprocessing, self._advance = recording, preprocessing, advance
        # A plugin's code may keep state between calls.
        self._threads = threads if threads and not preprocessing.features.PLUGIN else Threads()
        self.derivation = preprocessing.derive(recording.channels, recording.name)
        self._bounds = preprocessing.frame_bounds(Timeline(recording.segments))
        step = max(1, round(_BLOCK_S / preprocessing.features.hop_s))
        starts = [
            np.arange(a, b, step) for a, b in zip(self._bounds, self._bounds[1:], strict=False)
        ]
        self._edges = np.concatenate([*starts, self._bounds[-1:]])
        self.n_blocks = len(self._edges) - 1
        self._recent: dict[int, Callable[[], np.ndarray]] = {}
        self._masked: dict[int, np.ndarray] = {}

    @property
    def masked_s(self) -> dict[str, float]:
        """How long each channel was masked while others were not, in the blocks computed so far."""
        names = compress(self.derivation.names, self.derivation.present)
        hop_s = self._preprocessing.features.hop_s
        counts = np.sum([*self._masked.values()], axis=0).tolist() if self._masked else []
        return {name: count * hop_s for name, count in zip(names, counts, strict=False) if count}

    def __getitem__(self, rows: slice) -> np.ndarray:
        first, last = np.searchsorted(self._edges, [rows.start, rows.stop - 1], side="right") - 1
        self._recent = {
            at: self._recent.get(at) or self._threads.start(self.block, at)
            for at in range(first, min(last + 1 + self._threads.lead, self.n_blocks))
        }
        found = np.concatenate([self._recent[at]() for at in range(first, last + 1)])
        return found[rows.start - self._edges[first] : rows.stop - self._edges[first]]

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield all the blocks, in order."""
        return self._threads.map(self.block, range(self.n_blocks))

    def block(self, index: int) -> np.ndarray:
        """Compute one of the `n_blocks` blocks, shape (frames, channels, features)."""
        segment = int(np.searchsorted(self._bounds, self._edges[index], side="right")) - 1
        numbers = np.arange(self._edges[index], self._edges[index + 1]) - self._bounds[segment]
        frames, bad = compute_frames(
            self._recording, self.derivation, self._preprocessing, segment, numbers
        )
        self._masked[index] = bad[~bad.all(axis=1)].sum(axis=0)
        if self._advance:
            self._advance(1 / self.n_blocks)
        return frames


class Excerpt:
    """The windows that lie within one span of a recording, such as a seizure.

    The span is a start and a stop in seconds. Its recorded pieces are laid end to end at the
    features' sampling rate, and no window crosses a gap between them.
    """

    def __init__(
        self, preprocessing: Preprocessing, timeline: Timeline, span: tuple[float, float]
    ) -> None:
        self._preprocessing = preprocessing
        spans, sfreq = timeline.segment_spans, preprocessing.features.sfreq
        segments = np.flatnonzero((spans[:, 0] < span[1]) & (spans[:, 1] > span[0]))
        starts_s, stops_s = spans[segments, :1], spans[segments, 1:]
        first, last = np.rint((np.clip(span, starts_s, stops_s) - starts_s) * sfreq).astype(int).T
        first = np.maximum(np.minimum(first, last - 1), 0)
        self.pieces = np.stack([segments, first, np.maximum(last, 1)], axis=1)
        """Each piece's segment, and its start and stop sample in that segment: (pieces, 3)."""
        self._bounds = np.concatenate([[0], np.cumsum(self.pieces[:, 2] - first)])
        self.samples = int(self._bounds[-1])
        width, steps = self._width(preprocessing.window_frames), []
        hop = max(1, int(width * (1 - (preprocessing.overlap or 0)) + 1e-6))
        for low, high in pairwise(self._bounds):
            steps.append(np.arange(low, high - width + 1, hop))
        self.starts = np.concatenate([np.zeros(0, int), *steps])
        """The first sample of each whole window."""

    @property
    def batches(self) -> list[np.ndarray]:
        """The indices of the windows to score, in batches.

        If no whole window fits, there is one window, made by padding the longest piece.
        """
        count = max(len(self.starts), 1)
        return np.split(np.arange(count), range(_BATCH_WINDOWS, count, _BATCH_WINDOWS))

    @property
    def followed(self) -> np.ndarray:
        """Whether another whole window fits straight after each window, shape (windows,)."""
        ends = self._bounds[np.searchsorted(self._bounds, self.starts, side="right")]
        return self.starts + self._width(2 * self._preprocessing.window_frames) <= ends

    def read(self, recording: Recording) -> np.ndarray:
        """Return the signal in microvolts, shape (channels, samples). A masked channel is NaN."""
        preprocessing = self._preprocessing
        derivation = preprocessing.derive(recording.channels, recording.name)
        signal = np.full((len(derivation.names), self.samples), np.nan, np.float32)
        for at, (segment, first, last) in zip(self._bounds, self.pieces.tolist(), strict=False):
            signal[derivation.present, at : at + last - first] = _read_filtered(
                recording, derivation, preprocessing.features, segment, first, last
            )
        return signal

    def windows(self, signal: np.ndarray, picks: np.ndarray, length: int = 1) -> np.ndarray:
        """Compute the windows `picks` from the result of `read`: (n, frames, channels, features).

        With `length` above 1, each is extended to that many consecutive windows.
        """
        preprocessing, present = self._preprocessing, ~np.isnan(signal[:, 0])
        offsets, starts = self._offsets(preprocessing.window_frames * length), self.starts
        if not len(starts):
            longest = np.argmax(np.diff(self._bounds))
            piece = signal[:, self._bounds[longest] : self._bounds[longest + 1]]
            missing = self._width(preprocessing.window_frames) - piece.shape[1]
            signal, starts = np.pad(piece, ((0, 0), (0, missing)), "reflect"), np.zeros(1, int)
        frame_samples = preprocessing.features.frame_samples
        frames = sliding_window_view(signal, frame_samples, axis=1).swapaxes(0, 1)
        frames = frames[(starts[picks, None] + offsets).ravel()]
        found = preprocessing.transform(frames if present.all() else frames[:, present], present)
        return preprocessing.finish(
            found.reshape(len(picks), len(offsets), *found.shape[1:]), length
        )

    def _offsets(self, frames: int) -> np.ndarray:
        features = self._preprocessing.features
        return np.rint(np.arange(frames) * features.hop_s * features.sfreq).astype(int)

    def _width(self, frames: int) -> int:
        return int(self._offsets(frames)[-1]) + self._preprocessing.features.frame_samples


def why_not_derivable(preprocessing: Preprocessing, records: Sequence[Record]) -> str | None:
    """Return why some records lack the channels or sampling rate needed, or None if none does."""
    montage, features = preprocessing.montage, preprocessing.features
    reasons = {r.id: _why_not(montage, features, tuple(r.channels)) for r in records}
    if not (lacking := [name + reason for name, reason in reasons.items() if reason]):
        return None
    return f"{len(lacking)} of {len(records)} recordings lack channels. {lacking[0]}"


def montage_caveats(montages: Iterable[Montage], records: Sequence[Record]) -> list[str]:
    """Say, once for each cause, where records give a montage another signal than it should."""
    by_channels: dict[tuple[Channel, ...], list[str]] = defaultdict(list)
    for record in records:
        by_channels[tuple(record.channels)].append(record.id)
    found: dict[str, set[str]] = defaultdict(set)
    for montage, (channels, names) in product(set(montages), by_channels.items()):
        if caveat := montage.caveat(channels):
            found[caveat].update(names)
    return [f"{some(sorted(found[caveat]), 3)}: {caveat}" for caveat in sorted(found)]


@lru_cache(maxsize=1024)
def _why_not(montage: Montage, features: FeatureSet, channels: tuple[Channel, ...]) -> str | None:
    """Return the reason in words that follow the recording's name."""
    try:
        _derive(montage, features, channels, "")
    except MissingChannelsError as error:
        return str(error)
    return None


def _derive(
    montage: Montage, features: FeatureSet, channels: Sequence[Channel], source: str
) -> Derivation:
    derivation = montage.derive(channels, source)
    sfreq = min((channels[at].sfreq for at in derivation.picks), default=math.inf)
    if sfreq < features.SLOWEST_HZ:
        raise MissingChannelsError(
            f"{source} is sampled at {sfreq:g} Hz, and the features {features.name!r} need "
            f"{features.SLOWEST_HZ:g} Hz or more. Use another model."
        )
    return derivation
