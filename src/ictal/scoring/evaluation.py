"""A detector's figures on one set of patients."""

from typing import Any

import numpy as np

from ictal.dataset.record import corpus_names, data_digest, totals
from ictal.scoring.counts import divide
from ictal.scoring.ranking import Ranking
from ictal.scoring.reference import Reference

_CURVE_POINTS = 200


def evaluate(reference: Reference, scores: np.ndarray, flags: np.ndarray) -> dict[str, Any]:
    """Return `data`, pooled `metrics`, and each patient's own under `patients`."""
    pooled = Ranking(reference.labels, scores)
    own = [Ranking(reference.labels[rows], scores[rows]) for rows in reference.patient_rows()]
    seconds = reference.by_patient(reference.count_seconds(flags))
    events = reference.by_patient(reference.count_events(flags))
    hit, missed, false, passed = seconds.sum(axis=0)
    defined = [ranking.auroc for ranking in own if ranking.defined]
    records = reference.records
    return {
        "data": {
            "corpus": corpus_names(records),
            "digest": data_digest(records),
            **totals(records),
        },
        "metrics": {
            "auroc": pooled.auroc,
            "average_precision": pooled.average_precision,
            "auroc_patient_mean": float(divide(sum(defined), len(defined))),
            "auroc_patients": len(defined),
            "sensitivity": float(divide(hit, hit + missed)),
            "specificity": float(divide(passed, passed + false)),
            **dict(zip(("hits", "misses", "false_alarms"), events.sum(0).tolist(), strict=True)),
        },
        "patients": {
            patient: {
                "auroc": own[i].auroc,
                "average_precision": own[i].average_precision,
                "seconds": seconds[i].tolist(),
                "events": events[i].tolist(),
            }
            for i, patient in enumerate(reference.patients)
        },
    }


def curves(reference: Reference, scores: np.ndarray) -> dict[str, dict[str, list[float]]]:
    """Return the ROC and precision-recall curves, thinned, as columns by name."""
    ranking = Ranking(reference.labels, scores)
    if not ranking.defined:
        return {}
    (false_rate, recall), (_, precision) = ranking.roc(), ranking.precision_recall()
    kept = np.unique(np.searchsorted(false_rate + recall, np.linspace(0, 2, _CURVE_POINTS)))
    false_rate, recall, precision = (v[kept].tolist() for v in (false_rate, recall, precision))
    return {
        "roc": {"false_positive_rate": false_rate, "sensitivity": recall},
        "precision_recall": {"sensitivity": recall, "precision": precision},
    }
