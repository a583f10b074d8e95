"""What each task allows and how it is measured.

This is the half of a task that settings, bundles and reports need. The half that trains and
evaluates is in `experiments.tasks`. Outside those two, no code asks which task it has.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from ictal.dataset.classes import TONIC_CLONIC, TUSZ_CLASSES, Grouping, classed
from ictal.dataset.records import Record
from ictal.scoring.metrics import (
    BACKGROUND_METRICS,
    BUNDLE_METRICS,
    CLASS_METRICS,
    CONFUSION_METRICS,
    DETECTION_METRICS,
)
from ictal.scoring.results import ClassificationMetrics, DetectionMetrics
from ictal.signals.montages import MONTAGES, Montage

_NOT_FOR_DETECTION = dict.fromkeys(("classes", "overlap"), "It is for the task seizure-type.")
_NO_TARGETS = {"targets": "Set task to targeted-detection."}


@dataclass(frozen=True)
class TaskSpec:
    """A task. The defaults are those of plain seizure detection."""

    name: str
    primary_metric: str = "auroc"
    metrics: tuple[str, ...] = DETECTION_METRICS
    """Those that a search, a rule or a study's table may name."""
    final_metrics: tuple[str, ...] = (*BUNDLE_METRICS, *BACKGROUND_METRICS)
    """Those that only a whole run has. A rule and the promotion may name them too."""
    scorer: str = "szcore"
    result_type: type[DetectionMetrics | ClassificationMetrics] = DetectionMetrics

    implied_by: str | None = None
    """A key that selects this task in a block of settings that names none."""
    defaults: Mapping[str, object] = field(default_factory=dict)
    """Values for the keys that a block of settings leaves out or empty."""
    has_threshold: bool = True
    """Whether its scores become events, through `postprocess`."""
    refused_keys: Mapping[str, str] = field(
        default_factory=lambda: _NO_TARGETS | _NOT_FOR_DETECTION
    )
    """Keys that must stay at their default, each with advice."""
    allows_binary: bool = True
    """Whether components that set seizure against background (`BINARY`) can be used."""
    has_validation: bool = True
    """Whether its folds have validation patients, for early stopping and the threshold."""
    max_gb: float | None = None
    """The default limit on the windows that an estimator holds in memory."""
    leaky_by: Literal["window", "seizure"] = "window"
    """What a leaky split assigns to folds."""

    needs: str = "a recording"
    """What a patient must have for `usable` to keep anything, for messages."""
    serving_columns: tuple[tuple[str, str], ...] = (("score", "float"), ("event", "boolean"))
    """The columns after `onset` and `duration` that its MLflow model returns, with their types."""
    cli_option: str = "--model"
    """The option of `ictal detect` that takes its models."""

    def has(self, metric: str) -> bool:
        """Return whether a run of this task can have the metric."""
        return metric in self.metrics or metric in self.final_metrics

    def metric_or_primary(self, metric: str | None) -> str:
        """Return the metric if the task has it, and otherwise the primary one."""
        return metric if metric and self.has(metric) else self.primary_metric

    def n_outputs(self, classes: Sequence[str]) -> int:
        """Return how many probabilities a model gives for a window."""
        return 2

    def usable(self, records: Sequence[Record], classes: Grouping | None = None) -> list[Record]:
        """Return the recordings that the task can use."""
        return list(records)

    def why_not_eligible(self, montage: Montage) -> str | None:
        """Say why a model on these channels cannot be the task's champion, if that is so."""
        return None


class _FromEcg(TaskSpec):
    def usable(self, records: Sequence[Record], classes: Grouping | None = None) -> list[Record]:
        lead = MONTAGES.create("ecg")
        return [record for record in records if lead.suits(record.channels)]

    def why_not_eligible(self, montage: Montage) -> str | None:
        return None if montage.is_ecg else "reads more than an ECG lead"


class _OfClasses(TaskSpec):
    def n_outputs(self, classes: Sequence[str]) -> int:
        return len(classes)

    def usable(self, records: Sequence[Record], classes: Grouping | None = None) -> list[Record]:
        return [record for record in records if classed([record], classes or TUSZ_CLASSES)]


DETECTION = TaskSpec("detection")
TARGETED_DETECTION = TaskSpec(
    "targeted-detection",
    implied_by="targets",
    defaults={"targets": TONIC_CLONIC},
    refused_keys=_NOT_FOR_DETECTION,
)
ECG_DETECTION = _FromEcg(
    "ecg-detection", metrics=(*DETECTION_METRICS, *CONFUSION_METRICS), needs="an ECG"
)
SEIZURE_TYPE = _OfClasses(
    "seizure-type",
    primary_metric="weighted_f1",
    metrics=CLASS_METRICS,
    final_metrics=(),
    scorer="f1",
    result_type=ClassificationMetrics,
    implied_by="classes",
    defaults={"classes": TUSZ_CLASSES, "overlap": 0.5, "sampler": "natural"},
    has_threshold=False,
    refused_keys=_NO_TARGETS
    | dict.fromkeys(("train_stride_s", "stride_s"), "Set `overlap` instead.")
    | {"copies": "Use `augment` instead."},
    allows_binary=False,
    has_validation=False,
    max_gb=1,
    leaky_by="seizure",
    needs="a seizure of these classes",
    serving_columns=(("class", "string"), ("type", "string"), ("class_confidence", "double")),
    cli_option="--types",
)
TASKS = {task.name: task for task in (DETECTION, TARGETED_DETECTION, ECG_DETECTION, SEIZURE_TYPE)}


def task_named_by(block: Mapping[str, object]) -> TaskSpec:
    """Return the task of a block of settings as it was written.

    A name that is unknown gives plain detection here, and is refused when the block is parsed.
    """
    if "task" in block:
        return TASKS.get(str(block["task"]), DETECTION)
    implied = (task for task in reversed(TASKS.values()) if block.get(task.implied_by or ""))
    return next(implied, DETECTION)
