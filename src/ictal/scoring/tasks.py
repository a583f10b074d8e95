"""The metrics that each task is judged on."""

from collections.abc import Collection
from typing import NamedTuple

TARGETED = "targeted-detection"
FROM_ECG = "ecg-detection"
SEIZURE_TYPE = "seizure-type"


class Measures(NamedTuple):
    headline: str
    scorer: str
    metrics: Collection[str]

    def pick(self, metric: str | None) -> str:
        """The metric if the task has it, and otherwise its headline."""
        return metric if metric and metric in self.metrics else self.headline


_OF_DETECTION = {
    "auroc": True,
    "average_precision": True,
    "second_sensitivity": True,
    "second_specificity": True,
    "event_sensitivity": True,
    "event_precision": True,
    "event_f1": True,
    "fp_per_day": False,
}
BY_SECOND = ("second_accuracy", "second_macro_recall", "second_macro_precision", "second_macro_f1")
"""Figures of the confusion matrix. A macro one is the mean over seizure and background."""
_OF_CLASSES = ("weighted_f1", "macro_f1", "window_weighted_f1", "window_macro_f1")

HIGHER_IS_BETTER = _OF_DETECTION | dict.fromkeys((*BY_SECOND, *_OF_CLASSES), True)
DETECTING = Measures("auroc", "szcore", _OF_DETECTION)
CLASSIFYING = Measures("weighted_f1", "f1", _OF_CLASSES)
TASKS = {
    "detection": DETECTING,
    TARGETED: DETECTING,
    FROM_ECG: DETECTING._replace(metrics=(*_OF_DETECTION, *BY_SECOND)),
    SEIZURE_TYPE: CLASSIFYING,
}
