"""From a recording to the windows that a model sees."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Annotated, Protocol, Self

import numpy as np
from pydantic import Field, model_validator

from ictal.core.settings import ADDED, Settings
from ictal.features.base import FEATURES, FeatureSet
from ictal.signals.channels import Channel
from ictal.signals.derivation import Derivation
from ictal.signals.montages import MONTAGES, MissingChannelsError, Montage
from ictal.signals.timeline import Timeline


class Frames(Protocol):
    """Time-major features, (frames, channels, features), of all segments end to end."""

    def __getitem__(self, rows: slice, /) -> np.ndarray: ...


class FrontEnd(Settings):
    montage: Annotated[Montage, MONTAGES]
    """The channels."""
    features: Annotated[FeatureSet, FEATURES]
    """What is computed from each frame of signal."""
    window_s: float | None = Field(None, gt=0, le=600)
    """The frames that the model sees to score one second. The default is a single frame."""
    stride_s: Annotated[int, ADDED] = Field(1, ge=1)
    """This many seconds share a window and its score. At `window_s`, windows are clips that do not
    overlap. A window is trained on as a seizure if any of its stride is one."""
    overlap: Annotated[float | None, ADDED] = Field(None, ge=0, lt=1)
    """For `seizure-type`: the share of a window that the next also covers. The default is 0.5."""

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
        if (stride_s := getattr(self, key) or 1) > max(self.span_s + 1e-6, 1):
            raise ValueError(
                f"{key} is {stride_s}, but a window covers {self.span_s:g} s, so some signal would "
                "go unseen. Lower it."
            )

    @property
    def span_s(self) -> float:
        """The signal that one window covers."""
        return (self.window_frames - 1) * self.features.hop_s + self.features.frame_s

    @property
    def window_frames(self) -> int:
        return round((self.window_s or self.features.hop_s) / self.features.hop_s)

    @property
    def frame_shape(self) -> tuple[int, int]:
        """Channels and features. A masked channel's features are NaN."""
        return _frame_shape(self.features, len(self.montage.names) or 1)

    @property
    def window_shape(self) -> tuple[int, int, int]:
        """The frames, channels and features that the model sees."""
        channels, size = self.frame_shape
        frames, size = self.features.window_shape(self.window_frames, size)
        return frames, channels, size

    @property
    def window_values(self) -> int:
        return math.prod(self.window_shape)

    def derive(self, channels: Sequence[Channel], source: str) -> Derivation:
        """Work out the montage, from channels that are fast enough for the features."""
        derivation, features = self.montage.derive(channels, source), self.features
        sfreq = min((channels[at].sfreq for at in derivation.picks), default=math.inf)
        if sfreq < features.SLOWEST_HZ:
            raise MissingChannelsError(
                f"{source} is sampled at {sfreq:g} Hz, and the features {features.name!r} need "
                f"{features.SLOWEST_HZ:g} Hz or more. Use another model."
            )
        return derivation

    def finish(self, windows: np.ndarray, length: int = 1) -> np.ndarray:
        """Turn frames into what the model sees. Each row holds `length` windows, end to end."""
        found = self.features.finish(windows.reshape(len(windows) * length, -1, *windows.shape[2:]))
        return found.reshape(len(windows), -1, *found.shape[2:])

    def transform(self, frames: np.ndarray, present: np.ndarray) -> np.ndarray:
        """Map (n, channels present, samples) to (n, *frame_shape)."""
        found = self.features.transform(frames).astype(np.float32, copy=False)
        if self.features.POOLS_CHANNELS or present.all():
            return found
        out = np.full((len(frames), *self.frame_shape), np.nan, np.float32)
        out[:, present] = found
        return out

    def frame_bounds(self, timeline: Timeline) -> np.ndarray:
        """Segment `i` has frames `bounds[i]:bounds[i + 1]`."""
        lengths = np.array([segment.duration_s for segment in timeline.segments])
        counts = np.maximum(np.ceil(lengths / self.features.hop_s - 1e-6), 1).astype(int)
        return np.concatenate([[0], np.cumsum(counts)])

    def windows(
        self, timeline: Timeline, stride_s: int | None = None, rows: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the first frame of each second's window, and how many real frames it has.

        A window is centred on its stride, and shifted where it would leave its segment.
        """
        bounds, width = self.frame_bounds(timeline), self.window_frames
        segment, second = timeline.locate(np.arange(len(timeline)) if rows is None else rows)
        held = np.minimum(np.diff(bounds)[segment], width)
        stride_s = stride_s or self.stride_s
        middle_s = (second // stride_s + 0.5) * stride_s
        centred = np.floor(middle_s / self.features.hop_s - width / 2 + 0.5).astype(int)
        return np.clip(bounds[segment] + centred, bounds[segment], bounds[segment + 1] - held), held

    def own_frames(self, timeline: Timeline, rows: np.ndarray) -> np.ndarray:
        """The frame at the middle of each of some seconds."""
        bounds, (segment, second) = self.frame_bounds(timeline), timeline.locate(rows)
        middle = ((second + 0.5) / self.features.hop_s).astype(int)
        return np.minimum(bounds[segment] + middle, bounds[segment + 1] - 1)

    def frame_indices(self, first: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Expand `windows` to (windows, frames). A segment too short for one goes round again."""
        return first[:, None] + np.arange(self.window_frames) % held[:, None]


@cache
def _frame_shape(features: FeatureSet, channels: int) -> tuple[int, int]:
    return features.transform(np.zeros((1, channels, features.frame_samples), np.float32)).shape[1:]
