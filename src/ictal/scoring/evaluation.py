"""Computing a detector's or a classifier's metrics from its predictions."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from ictal.core.digest import digest
from ictal.core.files import rounded
from ictal.dataset.classes import Grouping, Seizure, class_names, left_out
from ictal.dataset.records import NO_LABEL, Record, corpus_names, data_digest, totals
from ictal.scoring import bootstrap
from ictal.scoring.events import event_metrics, patient_counts, seizure_metrics, why_not_latency
from ictal.scoring.false_alarms import FalseAlarmCounts
from ictal.scoring.metrics import (
    BUNDLE,
    BUNDLE_METRICS,
    CLASS_METRICS,
    COUNTS,
    DETECTION_METRICS,
    Events,
    Ranking,
    calibration,
    divide,
    f1_scores,
    ranked,
)
from ictal.scoring.postprocess import PostProcess
from ictal.scoring.reference import Reference
from ictal.scoring.results import (
    BundleCounts,
    ByClass,
    ClassCounts,
    ClassificationData,
    ClassificationMetrics,
    Confusion,
    Curves,
    DetectionCounts,
    DetectionData,
    DetectionMetrics,
    EventMetrics,
    Interval,
    Number,
    PatientCounts,
    why_not_above_baselines,
)
from ictal.scoring.scorers import SCORERS, neureka

_CURVE_POINTS = 100
_SCORE_BINS = 48

P = TypeVar("P", bound=PatientCounts, covariant=True)


@dataclass(frozen=True)
class PooledMetrics(Generic[P]):
    """The metrics alone, which are quick enough to compute for each fold and each trial."""

    metrics: dict[str, Number | None]
    patients: dict[str, P]

    def counts_behind(self, metric: str) -> dict[str, P]:
        return self.patients

    def intervals(self, metrics: Collection[str]) -> dict[str, Interval]:
        """Return the 95% interval of each of these metrics that is defined."""
        return {
            metric: bootstrap.interval(bootstrap.resampled(self, metric), len(self.patients))
            for metric in metrics
            if self.metrics[metric] is not None
        }


def undefined_metrics(reference: Reference) -> dict[str, str]:
    """Return the detection metrics that these recordings are not enough for, with the reasons."""
    reference = reference.seizure_corpora[0]
    reasons = {
        "event_sensitivity": reference.why_not_events,
        "event_precision": reference.why_not_event_f1,
        "event_f1": reference.why_not_event_f1,
        "fp_per_day": reference.why_not_daily_rate,
    }
    return {metric: reason for metric, reason in reasons.items() if reason}


def pool_detections(
    reference: Reference,
    scores: np.ndarray,
    flags: np.ndarray,
    wanted: Collection[str] = DETECTION_METRICS,
) -> PooledMetrics[DetectionCounts]:
    """Compute a detector's metrics from a score and a flag for each second.

    Those in `undefined_metrics` are computed too, and it is for the caller to hide them. The
    `background` corpora are left out, since their easy seconds would flatter every metric.
    """
    reference, kept = reference.seizure_corpora
    scores, flags = scores[kept], flags[kept]
    ranking, labels = Ranking(reference.labels, scores), reference.labels
    edges = -ranking.levels[ranking.spread(_SCORE_BINS)]
    seconds = reference.by_patient(reference.count_seconds(flags))
    events = reference.by_patient(reference.count_events(reference.events(flags)))
    durations_s = reference.by_patient(reference.durations_s)
    patients = {}
    for i, rows in enumerate(reference.patient_rows()):
        own, bins = Ranking(labels[rows], scores[rows]), np.searchsorted(edges, -scores[rows])
        patients[reference.patients[i]] = DetectionCounts(
            auroc=own.auroc,
            average_precision=own.average_precision,
            duration_s=durations_s[i].item(),
            seconds=seconds[i].tolist(),
            events=events[i].tolist(),
            ictal_bins=np.bincount(bins[labels[rows] == 1], minlength=len(edges)).tolist(),
            background_bins=np.bincount(bins[labels[rows] == 0], minlength=len(edges)).tolist(),
        )
    pooled = bootstrap.pool(patients, np.ones(len(patients)))
    metrics = {name: value for name, value in pooled.items() if name in wanted}
    exact = {"auroc": ranking.auroc, "average_precision": ranking.average_precision}
    counts = dict(zip(COUNTS, events.sum(axis=0), strict=True))
    return PooledMetrics(
        rounded(metrics | exact | counts), {name: one.rounded() for name, one in patients.items()}
    )


def evaluate_detections(
    reference: Reference,
    scores: np.ndarray,
    flags: np.ndarray,
    chain: PostProcess,
    *,
    split: str,
    channels: int,
    wanted: Collection[str] = DETECTION_METRICS,
    by_fold: bool = False,
) -> DetectionMetrics:
    """Compute all of a detector's metrics, intervals and curves.

    A metric that the data are not enough for is None, with the reason in `notes`.

    Parameters
    ----------
    scores, flags : array of shape (seconds,)
        Each second's score, or NaN if it is unscored, and whether it lies in an event.
    chain
        The bundle's post-processing, with its threshold.
    split
        The split in words, for captions.
    channels
        How many electrodes the detector reads, for the Neureka score.
    by_fold
        Whether `flags` come from each fold's own threshold. Metrics at the bundle's are then added.
    """
    main, rows = reference.seizure_corpora
    found = _pooled_over_patients(main, ranked(scores[rows]), flags[rows], split, channels, wanted)
    sweep = chain.sweep(reference, scores)
    events = {name: sweep[name] for name in sweep if name not in undefined_metrics(reference)}
    found = found.replace(
        data=found.data.replace(digest=data_digest(reference.records)),
        curves=found.curves.replace(events=rounded(events)),
        threshold=chain.threshold.value,
    )
    every = {"false_alarms": flags}
    if by_fold:
        every["bundle_false_alarms"] = shipped = chain.flags(scores, reference.timeline)
        found = _with_bundle_metrics(found, main, shipped[rows])
    if not reference.why_not_events:
        found = _with_false_alarms(found, reference, FalseAlarmCounts(reference, scores, every))
    return found.rounded()


def _with_bundle_metrics(
    found: DetectionMetrics, reference: Reference, flags: np.ndarray
) -> DetectionMetrics:
    seconds = reference.by_patient(reference.count_seconds(flags))
    events = reference.by_patient(reference.count_events(reference.events(flags)))
    patients = {
        name: BundleCounts(
            duration_s=found.patients[name].duration_s,
            seconds=seconds[i].tolist(),
            events=events[i].tolist(),
        )
        for i, name in enumerate(reference.patients)
    }
    pooled = bootstrap.pool(patients, np.ones(len(patients)))
    notes = {BUNDLE + name: reason for name, reason in undefined_metrics(reference).items()}
    metrics = rounded({name: None if name in notes else pooled[name] for name in BUNDLE_METRICS})
    counts = {BUNDLE + name: int(n) for name, n in zip(COUNTS, events.sum(axis=0), strict=True)}
    return found.replace(
        metrics=found.metrics | metrics | counts,
        intervals=found.intervals | PooledMetrics(metrics, patients).intervals(metrics),
        notes=found.notes | notes,
        bundle_patients=patients,
    )


def _with_false_alarms(
    found: DetectionMetrics, reference: Reference, counts: FalseAlarmCounts
) -> DetectionMetrics:
    found = found.replace(by_corpus=counts.by_corpus())
    if not reference.background.any():
        return found
    pooled, metrics, intervals = counts.background(), dict(found.metrics), dict(found.intervals)
    for prefix, own in (("", pooled.false_alarms), (BUNDLE, pooled.bundle_false_alarms)):
        if own:
            rate = f"{prefix}background_fp_per_day"
            metrics |= {f"{prefix}background_false_alarms": own.count, rate: own.per_day}
            intervals |= {rate: own.interval} if own.interval else {}
    people = counts.background_people()
    return found.replace(
        metrics=metrics, intervals=intervals, background=pooled, background_people=people
    )


def _pooled_over_patients(
    reference: Reference,
    scores: np.ndarray,
    flags: np.ndarray,
    split: str,
    channels: int,
    wanted: Collection[str],
) -> DetectionMetrics:
    records, alarms = reference.records, reference.events(flags)
    pooled, undefined = (
        pool_detections(reference, scores, flags, wanted),
        undefined_metrics(reference),
    )
    seizures = seizure_metrics(reference, alarms, "szcore")
    scorers = {method: _by_scorer(reference, alarms, method, channels) for method in SCORERS}
    labelled = reference.labels != NO_LABEL
    calibrated = calibration(reference.labels[labelled], scores[labelled])
    aurocs = [one.auroc for one in pooled.patients.values() if one.auroc is not None]
    means = scorers["szcore"].patient_mean
    further = {
        "auroc_patient_mean": float(divide(sum(aurocs), len(aurocs))),
        "auroc_patients": len(aurocs),
        "event_f1_patient_mean": means.f1,
        "event_f1_patients": means.patients["f1"],
        "latency_s": seizures.latency.median_s,
        "brier": calibrated.brier,
        "calibration_error": calibrated.error,
    }
    lacking = {
        "latency_s": why_not_latency(seizures.latency),
        "intervals": bootstrap.why_not_intervals(len(reference.patients)),
    }
    return DetectionMetrics(
        split=split,
        data=DetectionData(
            corpus=corpus_names(records), digest=data_digest(records), **totals(records)
        ),
        metrics=pooled.metrics | dict.fromkeys(undefined) | further,
        intervals=pooled.intervals([metric for metric in wanted if metric not in undefined]),
        notes=undefined | {name: reason for name, reason in lacking.items() if reason},
        latency=seizures.latency,
        by_type=seizures.by_type,
        by_onset=seizures.by_onset,
        scorers=scorers,
        curves=Curves(
            seconds=rounded(Ranking(reference.labels, scores).curve(_CURVE_POINTS)),
            events={},
            calibration=rounded(calibrated.curve),
        ),
        patients=pooled.patients,
    )


def _by_scorer(reference: Reference, alarms: Events, method: str, channels: int) -> EventMetrics:
    found = event_metrics(patient_counts(reference, alarms, method))
    hidden = dict.fromkeys(["fp_per_day"] if reference.why_not_daily_rate else [])
    if reference.why_not_event_f1 and SCORERS[method].by_event:
        hidden |= dict.fromkeys(["precision", "f1"])
    means = found.patient_mean.replace(**hidden)
    found = found.replace(**hidden, intervals=found.intervals | hidden, patient_mean=means)
    if method != "taes":
        return found
    return found.replace(neureka=neureka(found.sensitivity, found.fp_per_day, channels))


def pool_classes(seizures: Sequence[Seizure], scores: np.ndarray) -> PooledMetrics[ClassCounts]:
    """Compute a classifier's metrics and their baselines.

    `scores` has shape (seizures, 2, classes): the mean probabilities of each seizure's windows,
    and how many of those windows each class won.
    """
    truth = np.eye(scores.shape[-1], dtype=int)[[seizure.label for seizure in seizures]]
    names, owner = np.unique([seizure.record.patient for seizure in seizures], return_inverse=True)
    sums: dict[str, np.ndarray] = {}
    baselines: dict[str, np.ndarray] = {}
    for unit, predicted in _predicted(scores).items():
        true = truth * predicted.sum(axis=1, keepdims=True)
        sums[unit] = np.zeros((len(names), 3, truth.shape[1]), int)
        np.add.at(sums[unit], owner, np.stack([truth * predicted, true, predicted], axis=1))
        priors = true.sum(axis=0) / true.sum()
        guesses = {"majority": np.eye(len(priors))[priors.argmax()], "chance": priors}
        for name, guess in guesses.items():
            found = f1_scores(np.stack([priors * guess, priors, guess]), unit)
            baselines |= {f"{metric}_{name}": value for metric, value in found.items()}
    patients = {
        name: ClassCounts(
            seizures=sums["seizures"][i].tolist(), windows=sums["windows"][i].tolist()
        )
        for i, name in enumerate(names.tolist())
    }
    metrics = bootstrap.pool(patients, np.ones(len(patients)))
    return PooledMetrics(rounded(metrics | baselines), patients)


def evaluate_classes(
    records: Sequence[Record],
    seizures: Sequence[Seizure],
    scores: np.ndarray,
    classes: Grouping,
    *,
    split: str,
) -> ClassificationMetrics:
    """Compute all of a classifier's metrics, intervals and confusion matrices.

    `seizures` are those of `records` that have a class, and `scores` are as for `pool_classes`.
    """
    pooled, names = pool_classes(seizures, scores), class_names(classes)
    truth = np.eye(len(names), dtype=int)[[seizure.label for seizure in seizures]]
    predicted, unused = _predicted(scores), left_out(records, classes)
    seizure_s = sum(one.record.timeline.recorded_s(np.array(one.span)) for one in seizures)
    remarks = []
    if unused:
        counts = ", ".join(f"{count} {kind}" for kind, count in unused.items())
        remarks.append(f"Seizures left out, having no class or no signal: {counts}.")
    if weak := why_not_above_baselines(pooled, "weighted_f1"):
        remarks.append(f"Weighted F1 by seizure is {weak}.")
    lacking = bootstrap.why_not_intervals(len(pooled.patients))
    true_by_patient = [one.seizures[1] for one in pooled.patients.values()]
    return ClassificationMetrics(
        split=split,
        data=ClassificationData(
            corpus=corpus_names(records),
            digest=digest(data_digest(records), classes),
            patients=len(pooled.patients),
            seizures=len(seizures),
            seizure_s=round(seizure_s, 6),
            left_out=unused,
        ),
        remarks=remarks,
        metrics=pooled.metrics,
        intervals=rounded(pooled.intervals(CLASS_METRICS)),
        notes={"intervals": lacking} if lacking else {},
        classes=ByClass(
            names=list(names),
            patients=np.count_nonzero(true_by_patient, axis=0).tolist(),
            seizures=_confusion(truth.T @ predicted["seizures"]),
            windows=_confusion(truth.T @ predicted["windows"]),
        ),
        patients=pooled.patients,
    )


def _predicted(scores: np.ndarray) -> dict[str, np.ndarray]:
    """For each seizure, how many seizures (1 or 0) and how many windows were given each class."""
    chosen = np.eye(scores.shape[-1], dtype=int)[scores[:, 0].argmax(axis=1)]
    return {"seizures": chosen, "windows": scores[:, 1].astype(int)}


def _confusion(matrix: np.ndarray) -> Confusion:
    correct, true, predicted = matrix.diagonal(), matrix.sum(axis=1), matrix.sum(axis=0)
    return Confusion(
        confusion=matrix.tolist(),
        precision=rounded(divide(correct, predicted)),
        recall=rounded(divide(correct, true)),
        f1=rounded(divide(2 * correct, true + predicted)),
    )
