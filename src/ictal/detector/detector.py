"""The detector, which scores a recording and finds its seizures."""

from collections.abc import Callable, Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import Self

import numpy as np

from ictal.core.messages import IctalError
from ictal.core.threads import Threads, cores, on_cores
from ictal.detector.archive import bundle_at
from ictal.detector.bundle import Manifest, load_bundle
from ictal.detector.detection import (
    Detection,
    Source,
    contributions_table,
    event_terms,
    events_table,
    timed_table,
)
from ictal.detector.stream import Stream, StreamSetup
from ictal.features.preprocessing import ComputedFrames
from ictal.models.base import Predictor
from ictal.models.runtime import ContributionScorer, raw_rows
from ictal.scoring.postprocess import PostProcess
from ictal.signals.formats import as_recording
from ictal.signals.recording import ArrayRecording, Recording
from ictal.signals.timeline import Timeline

_WINDOWS_AT_A_TIME = 64


class Detector:
    """A trained seizure detector, with its montage, features, threshold and post-processing.

    Get one from `ictal.load_detector` or `Detector.load`. It derives its montage from whatever
    channels a recording has, and resamples them itself.

    Attributes
    ----------
    threshold : float
        The score, from 0 to 1, at or above which a second is flagged.
    trained_on : str
        The names of the corpora that it was trained on.
    gives_contributions : bool
        Whether its detections have channel contributions.

    Examples
    --------
    >>> detector = ictal.load_detector("detection@champion")
    >>> detector.detect("night.edf").write_events("night_events.tsv")
    """

    def __init__(self, manifest: Manifest, predictor: Predictor) -> None:
        if manifest.postprocess is None:
            raise IctalError(
                f"This is a model of the task {manifest.task}, which finds no seizures. Give it to "
                "--types or load_classifier, and name a detector here."
            )
        self._manifest, self._predictor = manifest, predictor
        self._postprocess = PostProcess(manifest.postprocess)

    @classmethod
    def load(cls, folder: str | PathLike[str], *, device: str | None = None) -> Self:
        """Load a detector from a bundle. This runs no code from the bundle.

        Parameters
        ----------
        folder : str or path-like
            The bundle's folder, which holds `detector.json`, or its `.ictal` file.
        device : str, optional
            The torch device on which to run a network: "cpu", "cuda", "cuda:1", "mps" or "auto".
            The default is the CPU. Features are always computed there.

        Returns
        -------
        Detector

        Raises
        ------
        IctalError
            If the bundle is missing, damaged, of a newer format, or not a detector's.
        """
        return cls(*load_bundle(bundle_at(Path(folder)) or Path(folder), device=device))

    @property
    def trained_on(self) -> str:
        """The names of the corpora that it was trained on. Simulated ones are marked as such."""
        return self._manifest.trained_on

    @property
    def threshold(self) -> float:
        """The score, from 0 to 1, at or above which a second is flagged."""
        assert self._postprocess.threshold.value is not None
        return self._postprocess.threshold.value

    @property
    def gives_contributions(self) -> bool:
        """Whether its scores come with channel contributions."""
        return isinstance(self._predictor, ContributionScorer) and bool(self._manifest.spec.names)

    @property
    def gives_shares(self) -> bool:
        """The former name of `gives_contributions`."""
        return self.gives_contributions

    def detect(
        self, source: Source, *, sfreq: float | None = None, ch_names: Sequence[str] | None = None
    ) -> Detection:
        """Score each second of a recording, and find its events.

        Parameters
        ----------
        source : str, path-like, mne.io.Raw, or array of shape (channels, samples)
            The recording. An array is in microvolts, and needs `sfreq` and `ch_names`.
        sfreq : float, optional
            The sampling rate of an array, in Hz.
        ch_names : sequence of str, optional
            The label of each row of an array, such as "Fp1" or "Fp1-F7".

        Returns
        -------
        Detection
            The scores and events, with times in seconds from the start of the recording.

        Raises
        ------
        IctalError
            If the recording cannot be read, lacks channels that the montage needs, is sampled too
            slowly, or holds samples that are NaN or infinite.
        """
        recording = as_recording(source, sfreq, ch_names)
        with on_cores(cores()) as threads:
            return self._detect(recording, threads)

    def _detect(
        self, recording: Recording, threads: Threads, advance: Callable[[float], None] | None = None
    ) -> Detection:
        preprocessing, timeline = self._manifest, Timeline(recording.segments)
        frames = ComputedFrames(recording, preprocessing, threads, advance)
        rows = raw_rows(self._predictor, preprocessing, frames, timeline, range(len(timeline)))
        rows[:, 0] = scores = self._postprocess.scores(rows[:, 0], timeline)
        flags = self._postprocess.flags(scores, timeline)
        firsts, lasts = timeline.runs(flags)
        sums = [
            event_terms(rows[a : b + 1]).sum(axis=0) for a, b in zip(firsts, lasts, strict=True)
        ]
        names = frames.derivation.names if self.gives_contributions else ()
        return Detection(
            timed_table(timeline.spans(), score=scores, event=flags),
            events_table(timeline.run_spans(firsts, lasts), sums, names),
            recording.end_s,
            recording.start,
            contributions_table(timeline.spans(), rows, names),
            _masked_s=frames.masked_s,
        )

    def windows(
        self, source: Source, *, sfreq: float | None = None, ch_names: Sequence[str] | None = None
    ) -> Iterator[np.ndarray]:
        """Compute the model's input for each second of a recording, as an ONNX export takes it.

        Parameters
        ----------
        source, sfreq, ch_names
            The recording, as for `detect`.

        Yields
        ------
        ndarray of shape (seconds, frames, channels, features)
            The windows of the next few seconds. Together they have the rows of `Detection.scores`.
        """
        recording, preprocessing = as_recording(source, sfreq, ch_names), self._manifest
        frames = ComputedFrames(recording, preprocessing)
        indices = preprocessing.windows(Timeline(recording.segments))
        for at in range(0, len(indices[0]), _WINDOWS_AT_A_TIME):
            own = preprocessing.frame_indices(*(part[at:][:_WINDOWS_AT_A_TIME] for part in indices))
            yield preprocessing.finish(frames[own.min() : own.max() + 1][own - own.min()])

    def stream(self, *, sfreq: float, ch_names: Sequence[str]) -> Stream:
        """Start to score a signal that arrives in chunks.

        Parameters
        ----------
        sfreq : float
            The sampling rate of the chunks, in Hz.
        ch_names : sequence of str
            The label of each row of a chunk, such as "Fp1" or "Fp1-F7".

        Returns
        -------
        Stream
            Takes the chunks. Its clock starts at 0 s.

        Raises
        ------
        IctalError
            If channels that the montage needs are missing, or `sfreq` is too low.
        """
        like = ArrayRecording(np.zeros((len(ch_names), 1)), sfreq, ch_names)
        return Stream(self._setup(like), like)

    def _setup(self, recording: Recording) -> StreamSetup:
        derivation = self._manifest.derive(recording.channels, recording.name)
        rates = tuple({recording.channels[pick].sfreq for pick in derivation.picks})
        names = derivation.names if self.gives_contributions else ()
        return StreamSetup(
            self._manifest, self._predictor, self._postprocess, derivation, rates, names
        )
