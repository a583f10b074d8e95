"""Finding the events in a recording."""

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
from ictal.detector.sources import as_recording
from ictal.features.frontend import ComputedFrames
from ictal.models.base import Predictor
from ictal.models.seconds import raw_scores
from ictal.scoring.postprocess import PostProcess
from ictal.signals.timeline import Timeline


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
        events, extra = self.events, {}
        if typed := "class" in events:
            sure = [f"{value:.2f}" for value in events["class_confidence"]]
            extra = {"seizureClass": list(events["class"]), "classConfidence": sure}
        codes = events["type"] if typed else ["sz"] * len(events)
        rows = zip(events["onset"], events["duration"], codes, events["confidence"], strict=True)
        write_events_tsv(Path(path), rows, self._end_s, self._start, extra)

    def write_scores(self, path: str | PathLike[str]) -> None:
        """Write `onset`, `duration` and `score`, tab-separated."""
        with atomic(Path(path)) as draft:
            table = self.scores[["onset", "duration", "score"]].round({"onset": 6, "duration": 6})
            table.to_csv(draft, sep="\t", index=False, lineterminator="\n")


class Detector:
    """A trained model with its montage, features, threshold and post-processing."""

    def __init__(self, manifest: Manifest, predictor: Predictor) -> None:
        if manifest.postprocess is None:
            raise IctalError(
                f"This is a model of the task {manifest.task}, which finds no seizures. Give it to "
                "--types or load_classifier, and name a detector here."
            )
        self._manifest, self._predictor = manifest, predictor
        self._chain = PostProcess(manifest.postprocess)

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
        recording = as_recording(source, sfreq, ch_names)
        frames, timeline = ComputedFrames(recording, self._manifest), Timeline(recording.segments)
        raw = raw_scores(self._predictor, self._manifest, frames, timeline)
        scores = self._chain.scores(raw, timeline)
        flags = self._chain.flags(scores, timeline)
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
