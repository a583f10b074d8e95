"""The classifier, which gives each seizure a type."""

from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from ictal.core.messages import IctalError
from ictal.detector.archive import bundle_at
from ictal.detector.bundle import Manifest, load_bundle
from ictal.detector.detection import Source
from ictal.features.preprocessing import Excerpt
from ictal.models.base import Predictor
from ictal.models.runtime import class_scores
from ictal.signals.formats import as_recording
from ictal.signals.timeline import Timeline


class Classifier:
    """A trained model of the task `seizure-type`, with its montage, features and classes.

    Get one from `ictal.load_classifier` or `Classifier.load`. It does not find seizures, and has no
    class for background: every event that it is given gets a seizure type.

    Attributes
    ----------
    trained_on : str
        The names of the corpora that it was trained on.

    Examples
    --------
    >>> events = ictal.load_detector().detect("night.edf").events
    >>> ictal.load_classifier().classify("night.edf", events)
    """

    def __init__(self, manifest: Manifest, predictor: Predictor) -> None:
        if not manifest.classes:
            raise IctalError(
                f"This is a model of the task {manifest.task}, which gives no types. Give it to "
                "--model or load_detector, and name a model of the task seizure-type here."
            )
        self._manifest, self._predictor = manifest, predictor
        self._codes = dict(sorted(manifest.classes.items()))

    @classmethod
    def load(cls, folder: str | PathLike[str], *, device: str | None = None) -> Self:
        """Load a classifier from a bundle. This runs no code from the bundle.

        Parameters
        ----------
        folder : str or path-like
            The bundle's folder, which holds `detector.json`, or its `.ictal` file.
        device : str, optional
            The torch device on which to run a network: "cpu", "cuda", "cuda:1", "mps" or "auto".
            The default is the CPU. Features are always computed there.

        Returns
        -------
        Classifier

        Raises
        ------
        IctalError
            If the bundle is missing, damaged, of a newer format, or not a classifier's.
        """
        return cls(*load_bundle(bundle_at(Path(folder)) or Path(folder), device=device))

    @property
    def trained_on(self) -> str:
        """The names of the corpora that it was trained on. Simulated ones are marked as such."""
        return self._manifest.trained_on

    def classify(
        self,
        source: Source,
        events: pd.DataFrame | None = None,
        *,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Give each event of a recording a seizure type.

        Parameters
        ----------
        source : str, path-like, mne.io.Raw, or array of shape (channels, samples)
            The recording. An array is in microvolts, and needs `sfreq` and `ch_names`.
        events : pandas.DataFrame, optional
            One row for each event, with its `onset` and `duration` in seconds, as in
            `Detection.events`. By default the whole recording is one event.
        sfreq : float, optional
            The sampling rate of an array, in Hz.
        ch_names : sequence of str, optional
            The label of each row of an array, such as "Fp1" or "Fp1-F7".

        Returns
        -------
        pandas.DataFrame
            A copy of `events` with three more columns. `class` is the class with the highest mean
            probability over the event's windows, `class_confidence` is that mean, from 0 to 1, and
            `type` is the class's SzCORE code.

        Raises
        ------
        IctalError
            If the recording cannot be read or lacks channels that the montage needs, or if an event
            covers no recorded signal.
        """
        recording = as_recording(source, sfreq, ch_names)
        self._manifest.derive(recording.channels, recording.name)
        timeline, rows = Timeline(recording.segments), []
        if events is None:
            events = pd.DataFrame({"onset": [0.0], "duration": [timeline.end_s]})
        for span in _spans(events):
            if not timeline.recorded_s(np.array(span)) > 0:
                raise IctalError(
                    f"{recording.name} has no signal from {span[0]:g} to {span[1]:g} s. Give each "
                    "event's onset and duration in seconds from the recording's start."
                )
            excerpt = Excerpt(self._manifest, timeline, span)
            windows = partial(excerpt.windows, excerpt.read(recording))
            mean = class_scores(excerpt, windows, self._predictor.predict_proba)[0]
            rows.append((*list(self._codes.items())[mean.argmax()], mean.max()))
        found = pd.DataFrame(rows, events.index, ["class", "type", "class_confidence"])
        return events.assign(**{column: found[column].to_numpy() for column in found})


def _spans(events: pd.DataFrame) -> list[tuple[float, float]]:
    try:
        pairs = events[["onset", "duration"]].to_numpy(float).tolist()
    except (KeyError, TypeError, ValueError, IndexError):
        raise IctalError(
            "`events` should be a pandas table with numbers under `onset` and `duration`, as "
            "Detection.events is."
        ) from None
    return [(onset, onset + duration) for onset, duration in pairs]
