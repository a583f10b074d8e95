"""The review of one recording: its scores over time, and the EEG around each event."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ictal.core.files import rounded
from ictal.core.messages import counted
from ictal.corpora.corpus import Event
from ictal.detector.detection import Detection, leaders_between, spans_in
from ictal.detector.detector import Detector
from ictal.report.markdown import table, text
from ictal.report.pages import traces
from ictal.report.pages.layout import Banner, Block, Json, page
from ictal.report.pages.traces import Marks, Moment, clock
from ictal.scoring.results import format_metric
from ictal.signals.recording import Recording

_BUDGET_S = 4000
"""The most seconds of signal in one page. That makes about 30 MB."""
_SHORTEST_S, _LONGEST_S = 20, 600
_OVERVIEW_POINTS = 4000


@dataclass(frozen=True)
class Review:
    """One recording with its labels, and what a detector found in it."""

    name: str
    recording: Recording
    simulated: bool
    labels: Sequence[Event]
    model: str
    detector: Detector
    detection: Detection
    warnings: Sequence[str] = ()
    """What is wrong with the file, its channels or its labels."""

    @property
    def is_judged(self) -> bool:
        """Whether the model could score any of the signal."""
        return bool(self.detection.scores["score"].notna().any())

    @property
    def marks(self) -> Marks:
        labelled = [(event.onset_s, event.onset_s + event.duration_s) for event in self.labels]
        return Marks(np.reshape(labelled, (-1, 2)).astype(float), spans_in(self.detection.events))


def review_page(review: Review) -> str:
    """Build the HTML of the review page. It contains the recording's signal."""
    marks, recording, detector = review.marks, review.recording, review.detector
    moments = _moments(review, marks)
    shown = sorted(moments[: _BUDGET_S // _SHORTEST_S], key=lambda moment: moment.onset_s)
    most_s = min(_BUDGET_S / len(shown), _LONGEST_S)
    clips = []
    for moment in shown:
        leaders = leaders_between(review.detection, moment.onset_s, moment.stop_s)
        clips.append(traces.clip(recording, moment._replace(leaders=leaders), marks, most_s))
    outcome = counted(len(marks.detected), "detected event") if review.is_judged else "no scores"
    about = (
        f"{clock(recording.duration_s)} of signal, with "
        f"{counted(len(marks.labelled), 'labelled seizure')} and "
        f"{outcome}. The model is {review.model}, trained "
        f"on {detector.trained_on}. Its threshold, {detector.threshold:.2f}, is the dotted line."
    )
    blocks: list[Block] = [Banner("This recording is simulated.")] * review.simulated
    blocks += [Banner(f"Warning: {warning}") for warning in review.warnings]
    if "simulated" in detector.trained_on:
        blocks.append(Banner("The model was trained on simulated data."))
    if _labels_equal_detections(marks, recording.duration_s):
        own = "They may be its own output, saved beside the recording."
        blocks.append(Banner(f"The labels are exactly this model's detections. {own}"))
    if unscored_s := review.detection.unscored["duration"].sum():
        blocks.append(Banner(f"{unscored_s:g} s are unscored: the model could not use the signal."))
    if left_out := len(moments) - len(shown):
        order = "Labels are kept first, then detections by confidence. The table lists every event."
        blocks.append(
            Banner(f"To stay small, this page has no signal for {left_out} events. {order}")
        )
    blocks += [text(about), traces.viewer(clips, _overview(review, marks)), traces.METHOD]
    blocks += ["## Events", _events(review, marks)] * bool(sum(map(len, marks)))
    blocks.append(
        "This page is for sharing. It has only the signal around each event, in one montage, and "
        "records no verdicts. To read all of the recording and judge it, add `--serve` to `ictal "
        "review`."
    )
    blocks.append("This file holds the recording's signal. Share it as you would the recording.")
    return page(f"Review of {review.name}", blocks)


def _labels_equal_detections(marks: Marks, duration_s: float) -> bool:
    """Say whether the times agree too well for chance. A clip that is all seizure is exempt."""
    partly = 0 < np.diff(marks.labelled).sum() < duration_s - 1
    same_count = len(marks.labelled) == len(marks.detected)
    return bool(partly and same_count and np.allclose(*marks, rtol=0, atol=0.02))


def _overlapped(spans: np.ndarray, others: np.ndarray) -> list[bool]:
    return [bool(np.any((others[:, 0] < high) & (others[:, 1] > low))) for low, high in spans]


def _moments(review: Review, marks: Marks) -> list[Moment]:
    """List what to show, by priority. A detection that starts with a label shares its clip."""
    detection = review.detection

    def moment(words: str, low: float, high: float) -> Moment:
        return Moment(f"{clock(low)}, {words}", low, high)

    found = [
        moment(f"labelled {event.label}, {'detected' if hit else 'not detected'}", *span)
        for event, span, hit in zip(review.labels, marks.labelled, _overlapped(*marks), strict=True)
    ]
    onsets = marks.labelled[:, 0]
    for at in np.argsort(-detection.events["confidence"].to_numpy(), kind="stable"):
        low, high = marks.detected[at]
        if not np.any((np.abs(onsets - low) <= traces.BEFORE_S) & (onsets < high)):
            found.append(moment("detected", low, high))
    peak = spans_in(detection.scores)[detection.scores["score"].fillna(-1).argmax()]
    words = "the highest score, which raised no alarm" if review.is_judged else "unscored"
    return found or [moment(words, *peak)]


def _overview(review: Review, marks: Marks) -> Json:
    """Downsample the scores for the overview. Each step keeps its highest, so no peak is lost."""
    scores, end_s = review.detection.scores, review.recording.end_s
    step_s = int(np.ceil(end_s / _OVERVIEW_POINTS))
    peaks = np.full(int(np.ceil(end_s / step_s)) + 1, np.nan)
    np.fmax.at(
        peaks, (scores["onset"].to_numpy() // step_s).astype(int), scores["score"].to_numpy()
    )
    peaks[-1] = peaks[-2]  # The last step needs an end to be drawn.
    unit, scale = ("h", 3600) if end_s > 7200 else ("min", 60) if end_s > 600 else ("s", 1)
    return {
        "scores": rounded(peaks, 3),
        "step_s": step_s,
        "end_s": end_s,
        "unit": unit,
        "scale": scale,
        "threshold": review.detector.threshold,
        **marks.between(-np.inf, np.inf),
    }


def _events(review: Review, marks: Marks) -> str:
    events, (labelled, detected) = review.detection.events, marks
    about = [
        *(
            [f"labelled {event.label}", "a detection" * hit, "", ""]
            for event, hit in zip(review.labels, _overlapped(labelled, detected), strict=True)
        ),
        *(
            ["detected", "a label" * hit, format_metric(row["confidence"]), row.get("channels", "")]
            for row, hit in zip(events.to_dict("records"), _overlapped(*marks[::-1]), strict=True)
        ),
    ]
    rows = sorted(zip(np.vstack(marks).tolist(), about, strict=True))
    return table(
        [
            "Time",
            "Onset (s)",
            "Duration (s)",
            "Event",
            "Overlaps",
            "Confidence",
            "Leading channels",
        ],
        [[clock(low), f"{low:.1f}", f"{high - low:.1f}", *rest] for (low, high), rest in rows],
    )
