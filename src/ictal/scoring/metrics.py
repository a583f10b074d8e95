"""The metrics that each task is judged on."""

from collections.abc import Collection
from typing import NamedTuple

TARGETED = "targeted-detection"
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
_OF_CLASSES = ("weighted_f1", "macro_f1", "window_weighted_f1", "window_macro_f1")

HIGHER_IS_BETTER = _OF_DETECTION | dict.fromkeys(_OF_CLASSES, True)
DETECTING = Measures("auroc", "szcore", _OF_DETECTION)
CLASSIFYING = Measures("weighted_f1", "f1", _OF_CLASSES)
TASKS = {"detection": DETECTING, TARGETED: DETECTING, SEIZURE_TYPE: CLASSIFYING}
