"""The words that name a figure, and what lies behind it."""

from collections.abc import Mapping
from typing import Any

Results = Mapping[str, Mapping[str, Any]]
"""Each experiment's results, by its name."""

LABELS = {
    "auroc": "AUROC",
    "average_precision": "Average precision",
    "second_sensitivity": "Sensitivity by second",
    "second_specificity": "Specificity by second",
    "second_accuracy": "Accuracy",
    "second_macro_recall": "Macro recall",
    "second_macro_precision": "Macro precision",
    "second_macro_f1": "Macro F1",
    "event_sensitivity": "Event sensitivity",
    "event_precision": "Event precision",
    "event_f1": "Event F1",
    "fp_per_day": "False alarms a day",
    "hits": "Seizures found",
    "misses": "Seizures missed",
    "false_alarms": "False alarms",
    "latency_s": "Median latency (s)",
    "calibration_error": "Calibration error",
    "weighted_f1": "Weighted F1 by seizure",
    "macro_f1": "Macro F1 by seizure",
    "window_weighted_f1": "Weighted F1 by window",
    "window_macro_f1": "Macro F1 by window",
}
BASELINES = ("majority", "chance")
OPTIMISTIC = "tuned on these folds, so optimistic"


def caption(part: Mapping[str, Any]) -> str:
    """Name the data and the split behind some figures."""
    return f"{part['data']['corpus']}, {part['split']}"


def marked(name: str, cv: Mapping[str, Any]) -> str:
    """The name of an experiment or cell, for where its split is not shown beside it."""
    return f"{name} (leaky)" if cv.get("leaky") else name


def against_baselines(part: Mapping[str, Any], metric: str) -> str | None:
    """Say so if a classifier's figure is no higher than one of its baselines."""
    metrics = part["metrics"]
    found = [(metrics[key], name) for name in BASELINES if (key := f"{metric}_{name}") in metrics]
    if not found or metrics[metric] > max(found)[0]:
        return None
    return "no better than the {1} baseline's {0:.3f}".format(*max(found))


def cv_caption(results: Mapping[str, Any]) -> str:
    """Name what is behind an experiment's cross-validated figures, and say if they flatter it."""
    return caption(results["cv"]) + (f"; {OPTIMISTIC}" if results["optimistic"] else "")
