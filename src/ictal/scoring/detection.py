"""A detector's figures on one set of patients."""

from collections.abc import Collection
from typing import Any

import numpy as np

from ictal.core.files import rounded
from ictal.dataset.records import NO_LABEL, corpus_names, data_digest, totals
from ictal.scoring import bootstrap, scorers
from ictal.scoring.events import event_figures, patient_counts, seizure_figures, why_not_latency
from ictal.scoring.metrics import COUNTS, Events, Ranking, calibration, divide
from ictal.scoring.postprocess import PostProcess
from ictal.scoring.reference import Reference
from ictal.scoring.scorers import SCORERS
from ictal.scoring.tasks import DETECTING

_CURVE_POINTS = 100
_BINS = 48


def unborne(reference: Reference) -> dict[str, str]:
    """The metrics that these recordings cannot bear, each with the reason."""
    reasons = {
        "event_sensitivity": reference.why_not_events,
        "event_precision": reference.why_not_event_f1,
        "event_f1": reference.why_not_event_f1,
        "fp_per_day": reference.why_not_daily_rate,
    }
    return {metric: reason for metric, reason in reasons.items() if reason}


def headline(
    reference: Reference,
    scores: np.ndarray,
    flags: np.ndarray,
    wanted: Collection[str] = DETECTING.metrics,
) -> dict[str, Any]:
    """Return pooled `metrics`, borne or not, and each patient's tallies under `patients`."""
    ranking, labels = Ranking(reference.labels, scores), reference.labels
    edges = -ranking.levels[ranking.spread(_BINS)]
    seconds = reference.by_patient(reference.count_seconds(flags))
    events = reference.by_patient(reference.count_events(reference.events(flags)))
    durations_s = reference.by_patient(reference.durations_s)
    patients = {}
    for i, rows in enumerate(reference.patient_rows()):
        own, bins = Ranking(labels[rows], scores[rows]), np.searchsorted(edges, -scores[rows])
        patients[reference.patients[i]] = {
            "auroc": own.auroc,
            "average_precision": own.average_precision,
            "duration_s": durations_s[i],
            "seconds": seconds[i],
            "events": events[i],
            "ictal_bins": np.bincount(bins[labels[rows] == 1], minlength=len(edges)),
            "calm_bins": np.bincount(bins[labels[rows] == 0], minlength=len(edges)),
        }
    pooled = bootstrap.pooled(patients, np.ones(len(patients)))
    metrics = {name: value for name, value in pooled.items() if name in wanted}
    exact = {"auroc": ranking.auroc, "average_precision": ranking.average_precision}
    counts = dict(zip(COUNTS, events.sum(axis=0), strict=True))
    return rounded({"metrics": metrics | exact | counts, "patients": patients})


def evaluate(
    reference: Reference,
    scores: np.ndarray,
    flags: np.ndarray,
    chain: PostProcess,
    channels: int,
    wanted: Collection[str] = DETECTING.metrics,
) -> dict[str, Any]:
    """Return every figure. One that the data cannot bear is None, with the reason in `notes`."""
    part, records, alarms = (
        headline(reference, scores, flags, wanted),
        reference.records,
        reference.events(flags),
    )
    notes, patients = unborne(reference), len(reference.patients)
    seizures = seizure_figures(reference, alarms, "szcore")
    scorers = _by_scorer(reference, alarms, channels)
    labelled = reference.labels != NO_LABEL
    calibrated = calibration(reference.labels[labelled], scores[labelled])
    aurocs = [row["auroc"] for row in part["patients"].values() if row["auroc"] is not None]
    means = scorers["szcore"]["patient_mean"]
    part["metrics"] |= dict.fromkeys(notes) | {
        "auroc_patient_mean": divide(sum(aurocs), len(aurocs)),
        "auroc_patients": len(aurocs),
        "event_f1_patient_mean": means["f1"],
        "event_f1_patients": means["patients"]["f1"],
        "latency_s": seizures["latency"]["median_s"],
        "brier": calibrated["brier"],
        "calibration_error": calibrated["error"],
    }
    intervals = {
        metric: bootstrap.interval(bootstrap.resampled(part, metric), patients)
        for metric in wanted
        if part["metrics"][metric] is not None
    }
    lacking = {
        "latency_s": why_not_latency(seizures["latency"]),
        "intervals": bootstrap.why_not_intervals(patients),
    }
    sweep = chain.sweep(reference, scores)
    data = {"corpus": corpus_names(records), "digest": data_digest(records), **totals(records)}
    return rounded(
        {
            "data": data,
            "metrics": part["metrics"],
            "intervals": intervals,
            "notes": notes | {name: reason for name, reason in lacking.items() if reason},
            **seizures,
            "scorers": scorers,
            "curves": {
                "seconds": Ranking(reference.labels, scores).curve(_CURVE_POINTS),
                "events": {name: values for name, values in sweep.items() if name not in notes},
                "calibration": calibrated["curve"],
            },
            "patients": part["patients"],
        }
    )


def _by_scorer(reference: Reference, alarms: Events, channels: int) -> dict[str, Any]:
    found = {}
    for method in SCORERS:
        found[method] = figures = event_figures(
            reference, patient_counts(reference, alarms, method)
        )
        hidden = ["fp_per_day"] if reference.why_not_daily_rate else []
        if reference.why_not_event_f1 and SCORERS[method].by_event:
            hidden += ["precision", "f1"]
        for block in (figures, figures["intervals"], figures["patient_mean"]):
            block |= dict.fromkeys(hidden)
    taes = found["taes"]
    rate = taes["fp_per_day"]
    taes["neureka"] = None if rate is None else scorers.neureka(taes["sensitivity"], rate, channels)
    return found
