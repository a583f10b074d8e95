"""Scoring any tool's annotation files against a reference."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ictal.core.messages import IctalError, some, suggest
from ictal.corpora.corpus import Labels
from ictal.corpora.layouts import Annotated, as_events, find_annotations
from ictal.dataset.records import Record
from ictal.scoring.events import Alarms, score_alarms
from ictal.scoring.reference import Reference
from ictal.scoring.scorers import SCORERS
from ictal.signals.recording import Segment

_ROUNDING_S = 0.0101  # SzCORE files have two decimals.


def score(
    reference: str | PathLike[str],
    hypothesis: str | PathLike[str],
    *,
    method: str = "szcore",
    against: str | PathLike[str] | None = None,
    channels: int = 19,
) -> dict[str, Any]:
    """Score two SzCORE or TUSZ annotation files, or two folders matched by file name.

    Parameters
    ----------
    method
        `szcore`, `sample`, `ovlp`, `taes`, `epoch` or `tolerance`.
    against
        A second hypothesis, for a paired comparison.
    channels
        How many the tool used, for the Neureka score that goes with `taes`.

    Returns
    -------
    dict
        The pooled counts and ratios, and what docs/evaluation.md lists. Undefined figures are None.
    """
    if method not in SCORERS:
        raise IctalError(f"There is no method {method!r}. {suggest(method, SCORERS)}")
    if channels < 1:
        raise IctalError(f"channels is {channels}. Give the number that the tool used.")
    truth = find_annotations(Path(reference))
    outputs = [
        _matched(truth, Path(reference), Path(h)) for h in (hypothesis, against) if h is not None
    ]
    records, alarms = [], [Alarms([], []) for _ in outputs]
    for name, source in sorted(truth.items()):
        sources = [source, *(output[name] for output in outputs)]
        labels = [one.read() for one in sources]
        duration_s = _duration(sources, labels)
        seizures, *found = (
            s.seizures(own, duration_s) for s, own in zip(sources, labels, strict=True)
        )
        events, segments = as_events(seizures), [Segment(0.0, duration_s)]
        records.append(Record(name, "", source.patient, None, False, "", {}, segments, [], events))
        for own, rows in zip(alarms, found, strict=True):
            own.spans.append(np.reshape([(row.onset_s, row.stop_s) for row in rows], (-1, 2)))
            own.confidences.append(np.array([row.confidence for row in rows], float))
    return score_alarms(Reference(records), method, channels, *alarms)


def _matched(
    truth: dict[str, Annotated], reference: Path, hypothesis: Path
) -> dict[str, Annotated]:
    found = find_annotations(hypothesis)
    if reference.is_file() and hypothesis.is_file():
        return dict(zip(truth, found.values(), strict=True))
    if missing := sorted(truth.keys() - found.keys()):
        raise IctalError(
            f"{hypothesis} has no file for {len(missing)} recordings: {some(missing)}. Where a "
            "tool found nothing, write a file with one `bckg` row."
        )
    if extra := sorted(found.keys() - truth.keys()):
        raise IctalError(
            f"{reference} has no file for {len(extra)} recordings: {some(extra)}. Their alarms "
            "would go uncounted, so add their references, or move those files away."
        )
    return found


def _duration(sources: list[Annotated], labels: list[Labels]) -> float:
    stated = [
        (s.files[0], own.duration_s)
        for s, own in zip(sources, labels, strict=True)
        if own.duration_s is not None
    ]
    if not stated or stated[0][1] <= 0:
        raise IctalError(f"{sources[0].files[0]} gives no length. Add a recordingDuration above 0.")
    (first, duration_s), *others = stated
    for file, other_s in others:
        if abs(other_s - duration_s) > _ROUNDING_S:
            raise IctalError(
                f"{first} gives a duration of {duration_s:.10g} s, but {file} gives "
                f"{other_s:.10g} s. Check that they are about the same recording."
            )
    return duration_s
