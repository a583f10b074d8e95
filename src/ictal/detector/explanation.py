"""Why a detector scored a stretch as it did: the channels that led, and the features that told.

Both are found by taking something away and scoring again, so they hold for any kind of model. What
is taken away is replaced by its usual value in the quiet signal nearby.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ictal.features.preprocessing import ComputedFrames, Preprocessing
from ictal.models.base import Predictor
from ictal.models.runtime import raw_rows
from ictal.signals.recording import Recording
from ictal.signals.timeline import Timeline

_LONGEST_S = 90
_LEAD_IN_S = 15
_AROUND_S = 180
_FEWEST_QUIET_S = 10
_MOST_NAMED = 4
_LEADING_FRACTION = 0.25  # What is named has more than this fraction of the largest effect.


class Cause(NamedTuple):
    """A channel or a group of features that raised the score."""

    name: str
    share: float
    """Its fraction of the effect of all that raised the score."""
    from_s: float
    """When its effect first reached half of its peak. That is as blurred as the model's window."""


class Explanation(NamedTuple):
    """The mean raw score of a stretch, what raised it, and the score without those."""

    span: tuple[float, float]
    score: float
    channels: list[Cause]
    without_channels: float | None
    features: list[Cause]
    without_features: float | None


@dataclass(frozen=True)
class _Edited:
    """Frames in memory that begin at the recording's frame `first`."""

    values: np.ndarray
    first: int

    def __getitem__(self, rows: slice) -> np.ndarray:
        return self.values[rows.start - self.first : rows.stop - self.first]


class Explainer:
    """Scores the start of one stretch of a recording, with and without parts of its input."""

    def __init__(
        self,
        preprocessing: Preprocessing,
        predictor: Predictor,
        reach: tuple[int, int] | None,
        recording: Recording,
        span: tuple[float, float],
    ) -> None:
        self._preprocessing, self._predictor, self._reach = preprocessing, predictor, reach
        self._timeline = timeline = Timeline(recording.segments)
        rows = np.flatnonzero(timeline.mask(np.array([span[0] - 0.4999, span[1] + 0.4999])))
        segment = timeline.locate(rows[:1])[0].item()
        self._whole = range(*timeline.bounds[segment : segment + 2])
        self._event = self._rows(rows[0], min(rows[-1] + 1, rows[0] + _LONGEST_S))
        self._shown = self._rows(self._event.start - _LEAD_IN_S, self._event.stop)
        self._near = self._rows(self._event.start - _AROUND_S, self._event.stop + _AROUND_S)
        ends = preprocessing.own_frames(timeline, np.array([self._near[0], self._near[-1]]))
        margin = preprocessing.window_frames + max(reach or (0,)) + 2
        low, high = np.clip(ends + np.array([-margin, margin]), *self._bounds(segment))
        computed = ComputedFrames(recording, preprocessing)
        self._frames, self._names = _Edited(computed[low:high], low), computed.derivation.names

    def _bounds(self, segment: int) -> np.ndarray:
        return self._preprocessing.frame_bounds(self._timeline)[segment : segment + 2]

    def _rows(self, start: int, stop: int) -> range:
        return range(max(start, self._whole.start), min(stop, self._whole.stop))

    def _score(self, values: np.ndarray, rows: range) -> np.ndarray:
        frames = _Edited(values, self._frames.first)
        arguments = self._predictor, self._preprocessing, frames, self._timeline
        return raw_rows(*arguments, rows, self._reach)

    def _usual(self, threshold: float) -> np.ndarray:
        """Return a quiet frame. With no quiet signal near, it is a network's training mean."""
        values, rows = self._frames.values, np.array(self._near)
        quiet = rows[self._score(values, self._near)[:, 0] < threshold / 2]
        if len(quiet) >= _FEWEST_QUIET_S:
            own = values[self._preprocessing.own_frames(self._timeline, quiet) - self._frames.first]
            return np.ma.median(np.ma.masked_invalid(own), axis=0).filled(np.nan)
        mean = getattr(self._predictor, "mean", None)
        known = mean is not None and len(mean) == values.shape[-1]
        return np.broadcast_to(np.asarray(mean) if known else np.nan, values.shape[1:])

    def explain(self, threshold: float) -> Explanation | None:
        """Return None if the stretch is unscored."""
        values, usual, features = (
            self._frames.values,
            self._usual(threshold),
            self._preprocessing.features,
        )
        before, inside = self._score(values, self._shown), np.isin(self._shown, self._event)
        if np.isnan(before[inside, 0]).all():
            return None
        starts_s = self._timeline.spans(np.array(self._shown))[:, 0]

        def without(channels: Sequence[int] | slice, columns: Sequence[int] | slice) -> np.ndarray:
            edited = values.copy()
            edited[:, channels, columns] = usual[channels, columns]
            edited[np.isnan(values)] = np.nan
            return self._score(edited, self._shown)[:, 0]

        def causes(effects: Mapping[str, np.ndarray]) -> list[Cause]:
            raised = {name: np.nan_to_num(own) for name, own in effects.items()}
            means = {name: max(own[inside].mean(), 0) for name, own in raised.items()}
            order = sorted(means, key=lambda name: -means[name])[:_MOST_NAMED]
            return [
                Cause(
                    name,
                    float(means[name] / sum(means.values())),
                    float(starts_s[np.argmax(raised[name] >= raised[name].max() / 2)]),
                )
                for name in order
                if means[name] > _LEADING_FRACTION * max(means.values())
            ]

        def mean(scores: np.ndarray) -> float:
            return float(np.nan_to_num(scores[inside]).mean())

        everything, logits = slice(None), _logit(before[:, 0])
        slots = {name: at for at, name in enumerate(self._names) if name}
        if before.shape[1] > 1:  # The model itself says what each channel contributes.
            by_channel = {name: before[:, 0] * before[:, 1 + at] for name, at in slots.items()}
        else:
            slots = {} if features.POOLS_CHANNELS else slots
            by_channel = {n: logits - _logit(without([at], everything)) for n, at in slots.items()}
        groups = features.groups(values.shape[-1])
        by_group = {name: logits - _logit(without(everything, own)) for name, own in groups.items()}
        channels, told = causes(by_channel), causes(by_group)
        columns = [column for cause in told for column in groups[cause.name]]
        return Explanation(
            (float(starts_s[inside][0]), float(starts_s[inside][-1]) + 1),
            mean(before[:, 0]),
            sorted(channels, key=lambda cause: cause.from_s),
            mean(without([slots[one.name] for one in channels], everything)) if channels else None,
            told,
            mean(without(everything, columns)) if told else None,
        )


def _logit(scores: np.ndarray) -> np.ndarray:
    scores = np.clip(scores.astype(float), 1e-7, 1 - 1e-7)
    return np.log(scores / (1 - scores))
