"""Giving a seizure a type. Evaluation and `ictal detect --types` both come through here."""

from collections.abc import Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from ictal.core.messages import IctalError
from ictal.detector.bundle import Manifest, load_bundle
from ictal.features.preprocessing import Excerpt
from ictal.models.base import Predictor
from ictal.models.runtime import class_scores
from ictal.signals.formats import as_recording
from ictal.signals.timeline import Timeline


class Classifier:
    """A trained model of the task `seizure-type`, with its montage, features and classes."""

    def __init__(self, manifest: Manifest, predictor: Predictor) -> None:
        if not manifest.classes:
            raise IctalError(
                f"This is a model of the task {manifest.task}, which gives no types. Give it to "
                "--model or load_detector, and name a model of the task seizure-type here."
            )
        self._manifest, self._predictor = manifest, predictor
        self._codes = dict(sorted(manifest.classes.items()))

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> Self:
        """Load a bundle's folder. This runs no code from it."""
        return cls(*load_bundle(Path(folder)))

    @property
    def trained_on(self) -> str:
        """The names of the corpora that it learnt from."""
        return self._manifest.trained_on

    def classify(
        self,
        source: Any,
        events: pd.DataFrame | None = None,
        *,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Return the events, each with a `class`, its SzCORE `type`, and a `class_confidence`.

        The confidence is the class's mean probability over the event's windows.

        Parameters
        ----------
        source : path, mne.io.Raw, or array of shape (channels, samples)
            An array is in microvolts, and needs `sfreq` and `ch_names`.
        events
            Their `onset` and `duration` in seconds. With none, the whole signal is one seizure.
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


def _spans(events: Any) -> list[tuple[float, float]]:
    try:
        pairs = events[["onset", "duration"]].to_numpy(float).tolist()
    except (KeyError, TypeError, ValueError, IndexError):
        raise IctalError(
            "`events` should be a pandas table with numbers under `onset` and `duration`, as "
            "Detection.events is."
        ) from None
    return [(onset, onset + duration) for onset, duration in pairs]
