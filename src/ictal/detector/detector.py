"""Scoring a recording. Evaluation and `ictal detect` both come through here."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from ictal.core.errors import IctalError
from ictal.core.files import atomic
from ictal.corpora.events_tsv import write_events_tsv
from ictal.detector.bundle import Manifest, load_bundle
from ictal.features.frontend import ComputedFrames, Frames, FrontEnd
from ictal.models.base import Predictor
from ictal.scoring.postprocess import PostProcess
from ictal.signals.formats import open_recording
from ictal.signals.mne_raw import RawRecording, is_raw
from ictal.signals.recording import ArrayRecording, Recording
from ictal.signals.timeline import Timeline

_BATCH = 256


def raw_scores(
    predictor: Predictor, front: FrontEnd, frames: Frames, timeline: Timeline
) -> np.ndarray:
    """Return the model's seizure probability for each second, before any smoothing."""
    first, held = front.windows(timeline)
    out = np.empty(len(timeline), np.float32)
    step = _BATCH * min(front.stride_s, 4)
    for start in range(0, len(out), step):
        rows = slice(start, start + step)
        _, distinct, shared = np.unique(first[rows], return_index=True, return_inverse=True)
        indices = front.frame_indices(first[rows][distinct], held[rows][distinct])
        low, high = int(indices.min()), int(indices.max()) + 1
        out[rows] = predictor.predict_proba(frames[low:high][indices - low])[shared, 1]
    return out


@dataclass(frozen=True)
class Detection:
    """What a detector found in one recording. Times are seconds from its start."""

    scores: pd.DataFrame
    """A row for each recorded second: `onset`, `duration`, `score` and the flag `event`."""
    events: pd.DataFrame
    """A row for each event: `onset`, `duration`, and its mean score as `confidence`."""
    _end_s: float
    _start: datetime | None

    def write_events(self, path: str | PathLike[str]) -> None:
        """Write the events in SzCORE's format."""
        rows = [(onset, length, "sz", sure) for onset, length, sure in self.events.to_numpy()]
        write_events_tsv(Path(path), rows, self._end_s, self._start)

    def write_scores(self, path: str | PathLike[str]) -> None:
        """Write `onset`, `duration` and `score`, tab-separated."""
        with atomic(Path(path)) as draft:
            table = self.scores[["onset", "duration", "score"]].round({"onset": 6, "duration": 6})
            table.to_csv(draft, sep="\t", index=False, lineterminator="\n")


class Detector:
    """A trained model with its montage, features, threshold and post-processing."""

    def __init__(self, manifest: Manifest, predictor: Predictor) -> None:
        self._manifest, self._predictor = manifest, predictor

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> Self:
        """Load a bundle's folder. This runs no code from it."""
        return cls(*load_bundle(Path(folder)))

    @property
    def trained_on(self) -> str:
        """The names of the corpora that it learnt from."""
        return self._manifest.trained_on

    def detect(
        self, source: Any, *, sfreq: float | None = None, ch_names: Sequence[str] | None = None
    ) -> Detection:
        """Score a recording and find its events.

        Parameters
        ----------
        source : path, mne.io.Raw, or array of shape (channels, samples)
            An array is in microvolts, and needs `sfreq` and `ch_names`.
        """
        recording = _as_recording(source, sfreq, ch_names)
        frames, timeline = ComputedFrames(recording, self._manifest), Timeline(recording.segments)
        raw = raw_scores(self._predictor, self._manifest, frames, timeline)
        chain = PostProcess(self._manifest.postprocess)
        scores = chain.scores(raw, timeline)
        flags = chain.flags(scores, timeline)
        firsts, lasts = timeline.runs(flags)
        means = [scores[first : last + 1].mean() for first, last in zip(firsts, lasts, strict=True)]
        return Detection(
            timed_table(timeline.spans(), score=scores, event=flags),
            timed_table(timeline.run_spans(firsts, lasts), confidence=np.array(means, float)),
            recording.end_s,
            recording.start,
        )


def timed_table(spans: np.ndarray, **columns: Any) -> pd.DataFrame:
    return pd.DataFrame({"onset": spans[:, 0], "duration": spans[:, 1] - spans[:, 0], **columns})


def _as_recording(source: Any, sfreq: float | None, ch_names: Sequence[str] | None) -> Recording:
    if isinstance(source, Recording):
        return source
    if is_raw(source):
        return RawRecording(source)
    if isinstance(source, str | PathLike):
        return open_recording(Path(source))
    if sfreq is None or ch_names is None:
        raise IctalError("A signal given as an array needs `sfreq` and `ch_names`.")
    return ArrayRecording(source, sfreq, ch_names)
