"""Finding the events in a recording."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from ictal.core.messages import IctalError
from ictal.detector.bundle import Manifest, load_bundle
from ictal.detector.detection import Detection, events_table, shares_table, tallies_of, timed_table
from ictal.detector.stream import Setup, Stream
from ictal.features.preprocessing import ComputedFrames
from ictal.models.base import Predictor
from ictal.models.runtime import Sharing, raw_rows
from ictal.scoring.postprocess import PostProcess
from ictal.signals.formats import as_recording
from ictal.signals.recording import ArrayRecording, Recording
from ictal.signals.timeline import Timeline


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

    @property
    def threshold(self) -> float:
        """A second with this score or more is flagged."""
        assert self._chain.threshold.value is not None
        return self._chain.threshold.value

    @property
    def gives_shares(self) -> bool:
        """Whether its scores come with each channel's share."""
        return isinstance(self._predictor, Sharing) and bool(self._manifest.spec.names)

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
        preprocessing, timeline = self._manifest, Timeline(recording.segments)
        frames = ComputedFrames(recording, preprocessing)
        rows = raw_rows(self._predictor, preprocessing, frames, timeline, range(len(timeline)))
        rows[:, 0] = scores = self._chain.scores(rows[:, 0], timeline)
        flags = self._chain.flags(scores, timeline)
        firsts, lasts = timeline.runs(flags)
        sums = [tallies_of(rows[a : b + 1]).sum(axis=0) for a, b in zip(firsts, lasts, strict=True)]
        names = frames.derivation.names if self.gives_shares else ()
        return Detection(
            timed_table(timeline.spans(), score=scores, event=flags),
            events_table(timeline.run_spans(firsts, lasts), sums, names),
            recording.end_s,
            recording.start,
            shares_table(timeline.spans(), rows, names),
        )

    def stream(self, *, sfreq: float, ch_names: Sequence[str]) -> Stream:
        """Start to score signal that arrives in chunks, at this rate and with these channels."""
        like = ArrayRecording(np.zeros((len(ch_names), 1)), sfreq, ch_names)
        return Stream(self._setup(like), like)

    def _setup(self, recording: Recording) -> Setup:
        derivation = self._manifest.derive(recording.channels, recording.name)
        rates = tuple({recording.channels[pick].sfreq for pick in derivation.picks})
        names = derivation.names if self.gives_shares else ()
        return Setup(self._manifest, self._predictor, self._chain, derivation, rates, names)
