"""Scoring any tool's annotation files against a reference."""

from os import PathLike
from pathlib import Path
from typing import NotRequired, TypedDict

import numpy as np

from ictal.core.files import rounded
from ictal.core.messages import IctalError, say, some, suggest
from ictal.corpora.annotation_files import Annotated, find_annotations
from ictal.corpora.corpus import CorpusSettings, Labels
from ictal.corpora.patients import likely_twins, twins_warning
from ictal.corpora.references import Truth, read_reference
from ictal.dataset.records import Record
from ictal.scoring import bootstrap, events
from ictal.scoring.events import Alarms
from ictal.scoring.false_alarms import poisson_interval
from ictal.scoring.reference import Reference
from ictal.scoring.results import Columns, Interval
from ictal.scoring.scorers import SCORERS, neureka
from ictal.signals.recording import Segment

_ROUNDING_S = 0.0101  # SzCORE files have two decimals.


class PairedDifference(TypedDict):
    value: float | None
    interval: Interval


class PatientMeans(TypedDict):
    sensitivity: float | None
    precision: float | None
    f1: float | None
    fp_per_day: float | None
    patients: dict[str, int]


class ConfidenceCalibration(TypedDict):
    brier: float
    error: float
    curve: Columns


class Scores(TypedDict):
    """What `score` returns. docs/evaluation.md describes each key."""

    method: str
    hits: float
    misses: float
    false_alarms: float
    sensitivity: float | None
    precision: float | None
    f1: float | None
    fp_per_day: float | None
    intervals: dict[str, Interval]
    patient_mean: PatientMeans
    recordings: int
    duration_s: float
    latency: dict[str, float | None]
    by_type: dict[str, dict[str, float]]
    by_onset: dict[str, dict[str, float]]
    curve: list[dict[str, float | None]] | None
    calibration: ConfidenceCalibration | None
    patients: dict[str, dict[str, float | None]]
    notes: dict[str, str]
    fp_per_day_interval: NotRequired[list[float] | None]
    neureka: NotRequired[float | None]
    difference: NotRequired[dict[str, PairedDifference]]


def score(
    reference: str | PathLike[str],
    hypothesis: str | PathLike[str],
    *,
    method: str = "szcore",
    against: str | PathLike[str] | None = None,
    channels: int = 19,
) -> Scores:
    """Score any tool's detections against reference annotations. No samples are read.

    Parameters
    ----------
    reference
        The true seizures: any corpus or recording that `inspect` reads, or a corpus's table of
        seizures. It can also be a SzCORE or TUSZ annotation file, or a folder of them.
    hypothesis
        The tool's output: a SzCORE or TUSZ annotation file, or a folder of them. Files are matched
        by name, and by folder too where names repeat.
    method
        The scorer: `szcore`, `sample`, `ovlp`, `taes`, `epoch` or `tolerance`.
    against
        A second tool's output. The result then has the paired `difference` from it.
    channels
        How many channels the tool used, for the Neureka score that goes with `taes`.

    Returns
    -------
    dict
        The pooled `hits`, `misses`, `false_alarms`, `sensitivity`, `precision`, `f1` and
        `fp_per_day`, and the further keys that docs/evaluation.md lists. Times are in seconds. An
        undefined metric is None, and `notes` names those that the data are not enough for.

    Raises
    ------
    IctalError
        If a file cannot be read, has no partner, or gives another length than its partner.
    """
    if method not in SCORERS:
        raise IctalError(f"There is no method {method!r}. {suggest(method, SCORERS)}")
    if channels < 1:
        raise IctalError(f"channels is {channels}. Give the number that the tool used.")
    path = Path(reference)
    given = [Path(one) for one in (hypothesis, against) if one is not None]
    tools = [find_annotations(one) for one in given]
    truth = read_reference(path, _settings_of, tools[0].keys())
    outputs = [_matched(truth, path, *pair) for pair in zip(given, tools, strict=True)]
    for twins in likely_twins(one.patient for one in truth.values()):
        say(f"warning: {twins_warning(twins)} That changes the intervals and the patient means.")
    records, alarms = [], [Alarms([], []) for _ in outputs]
    for name, source in sorted(truth.items()):
        sources = [output[name] for output in outputs]
        labels = [one.read() for one in sources]
        duration_s = _duration(source, sources, labels)
        found = [s.seizures(own, duration_s) for s, own in zip(sources, labels, strict=True)]
        events, segments = source.seizures(duration_s), [Segment(0.0, duration_s)]
        records.append(Record(name, "", source.patient, None, False, "", {}, segments, [], events))
        for own, rows in zip(alarms, found, strict=True):
            own.spans.append(np.reshape([(row.onset_s, row.stop_s) for row in rows], (-1, 2)))
            own.confidences.append(np.array([row.confidence for row in rows], float))
    return _score_alarms(Reference(records), method, channels, *alarms)


def _settings_of(corpus: Path) -> CorpusSettings:
    from ictal.api.corpora import (
        corpus_settings,
    )  # Annotation files are scored without its imports.

    return corpus_settings(corpus, ".", CorpusSettings())


def _score_alarms(
    reference: Reference, method: str, channels: int, alarms: Alarms, other: Alarms | None = None
) -> Scores:
    merged = alarms.events()
    counts = events.patient_counts(reference, merged, method)
    pooled, seizures = (
        events.event_metrics(counts),
        events.seizure_metrics(reference, merged, method),
    )
    curve, calibration = events.by_confidence(reference, alarms, method) or (None, None)
    notes = {
        "duration_s": "it is the stated recording duration, so any gaps count as recorded time",
        "fp_per_day": reference.why_not_daily_rate,
        "f1": reference.why_not_event_f1 if SCORERS[method].by_event else None,
        "latency": events.why_not_latency(seizures.latency),
        "intervals": bootstrap.why_not_intervals(len(reference.patients)),
        "curve": None if curve else "the alarms do not have confidences that differ",
    }
    by_patient = map(events.counts_and_ratios, counts)
    found = {
        "method": method,
        **pooled.dump(),
        "recordings": len(reference.records),
        "duration_s": reference.durations_s.sum(),
        "latency": seizures.latency.dump(),
        "by_type": {name: one.dump() for name, one in seizures.by_type.items()},
        "by_onset": {name: one.dump() for name, one in seizures.by_onset.items()},
        "curve": curve,
        "calibration": calibration and calibration._asdict(),
        "patients": dict(zip(reference.patients, by_patient, strict=True)),
        "notes": {name: note for name, note in notes.items() if note},
    }
    if SCORERS[method].by_event:
        found["fp_per_day_interval"] = poisson_interval(*counts.sum(axis=0)[2:])
    if method == "taes":
        found["neureka"] = neureka(pooled.sensitivity, pooled.fp_per_day, channels)
    if other is not None:
        theirs = events.patient_counts(reference, other.events(), method)
        changes = events.event_differences(counts, theirs)
        found["difference"] = {name: change._asdict() for name, change in changes.items()}
    return rounded(found, digits=15)


def _matched(
    truth: dict[str, Truth], reference: Path, hypothesis: Path, found: dict[str, Annotated]
) -> dict[str, Annotated]:
    if reference.is_file() and hypothesis.is_file() and len(truth) == 1:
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


def _duration(truth: Truth, sources: list[Annotated], labels: list[Labels]) -> float:
    """Return the length that the label files state, or else that of the signal or its sidecar."""
    lengths = [(s.files[0], own.duration_s) for s, own in zip(sources, labels, strict=True)]
    stated = [(f, n) for f, n in [(truth.file, truth.labels.duration_s), *lengths] if n is not None]
    if truth.labels.duration_s is None and (own_s := truth.signal_s()):
        # A sidecar's length may be a sample short.
        is_same = stated and abs(stated[0][1] - own_s) <= 1
        stated.insert(0, (truth.file, stated[0][1] if is_same else own_s))
    if not stated or stated[0][1] <= 0:
        raise IctalError(f"{truth.file} gives no length. Add a recordingDuration above 0.")
    (first, duration_s), *others = stated
    for file, other_s in others:
        if abs(other_s - duration_s) > _ROUNDING_S:
            raise IctalError(
                f"{first} gives a duration of {duration_s:.10g} s, but {file} gives "
                f"{other_s:.10g} s. Check that they are about the same recording."
            )
    return duration_s
