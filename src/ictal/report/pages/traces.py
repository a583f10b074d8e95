"""Clips of EEG as clinicians read it, packed for `viewer.js`."""

import base64
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ictal.report.base import COLOURS
from ictal.report.pages.display import Filters, filtered, rows_of
from ictal.report.pages.layout import Json, Viewer
from ictal.signals.recording import Recording, resampled_length
from ictal.signals.timeline import Timeline

SFREQ = 160
METHOD = (
    "The signal is shown from 0.5 to 70 Hz, with notches at 50 and 60 Hz, and EEG has negative up. "
    "Leading channels are marked with a dot. An ECG keeps its own sign and scale."
)
BEFORE_S = 10
_FILTERS = Filters(0.5, 0, (50, 60))
_MOST_LEADERS = 3


class Moment(NamedTuple):
    """A stretch of a recording that the viewer can jump to, such as an event."""

    title: str
    onset_s: float
    stop_s: float
    leaders: Sequence[str] = ()
    """The channels that contributed most to the model's score, if it gives contributions."""


class Marks(NamedTuple):
    """A recording's labelled and detected events: start and stop in seconds, shape (events, 2)."""

    labelled: np.ndarray
    detected: np.ndarray

    def between(self, low: float, high: float) -> Json:
        """Return the events that overlap a stretch of time, for the viewer."""
        return {
            kind: spans[(spans[:, 1] > low) & (spans[:, 0] < high)].round(3).tolist()
            for kind, spans in self._asdict().items()
        }


def viewer(clips: list[Json], overview: Json | None = None) -> Viewer:
    """Make the block that shows clips from `clip`, under an optional overview of the scores."""
    colours = {"labelled": COLOURS[2], "detected": COLOURS[0], "leading": COLOURS[1]}
    return Viewer({"sfreq": SFREQ, "clips": clips, "overview": overview, "colours": colours})


def clock(seconds: float) -> str:
    """Write a time as `h:mm:ss`."""
    minutes, second = divmod(int(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{second:02}"


def clip(recording: Recording, moment: Moment, marks: Marks, most_s: float) -> Json:
    """Pack at most `most_s` seconds of signal, from just before a moment and never across a gap."""
    spans = Timeline(recording.segments).segment_spans
    segment = min(int(np.searchsorted(spans[:, 1], moment.onset_s, side="right")), len(spans) - 1)
    begin_s, end_s = spans[segment].tolist()
    low = max(begin_s, min(np.floor(moment.onset_s), end_s) - BEFORE_S)
    high = min(end_s, max(np.ceil(moment.stop_s) + BEFORE_S, low + 2 * BEFORE_S), low + most_s)
    derivation, places, _ = rows_of(recording.channels, further=moment.leaders)
    length = resampled_length(recording, segment, SFREQ)
    first = min(round((low - begin_s) * SFREQ), length - 1)
    last = min(max(round((high - begin_s) * SFREQ), first + 1), length)
    samples = filtered(recording, derivation, SFREQ, segment, range(first, last), _FILTERS)
    leaders, basis = [name for name in moment.leaders if name in derivation.names], "the model"
    if not leaders:
        during = slice(*(max(0, round((s - low) * SFREQ)) for s in moment[1:3]))
        leaders, basis = _busiest(derivation.names, samples[:, during]), "line length"
    about = f"{moment.title}, for {moment.stop_s - moment.onset_s:.0f} s."
    about += f" Leading channels, by {basis}: {', '.join(leaders)}." * bool(leaders)
    about += " It starts in a gap." * bool(moment.onset_s < low)
    about += f" The signal here ends at {clock(high)}." * bool(high < moment.stop_s)
    steps_uv = np.maximum(np.abs(samples).max(axis=1) / 32000, 1e-3)
    rows = [
        {"name": name, "place": place, "step_uv": float(step), "leads": name in leaders}
        | ({"ecg_uv": float(f"{step * 32000:.1g}")} if name == "ECG" else {})
        for name, place, step in zip(derivation.names, places, steps_uv, strict=True)
    ]
    packed = np.rint(samples / steps_uv[:, None]).astype("<i2").tobytes()
    return {
        "title": moment.title,
        "about": about,
        "onset_s": float(moment.onset_s),
        "start_s": float(low),
        "length": samples.shape[1],
        "rows": rows,
        "samples": base64.b64encode(packed).decode(),
        **marks.between(low, high),
    }


def _busiest(names: Sequence[str], samples: np.ndarray) -> list[str]:
    lengths = np.abs(np.diff(samples)).sum(axis=1) * [name != "ECG" for name in names]
    most = min(_MOST_LEADERS, len(names) // 2)
    return [names[at] for at in np.argsort(-lengths, kind="stable")[:most] if lengths[at] > 0]
