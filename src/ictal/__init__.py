"""Experiment-tracked seizure detection from EEG and ECG.

The names in `__all__` are the public Python interface. Each is imported on first use.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

# Users hold patient data, so no dependency may report on its use.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("DVC_NO_ANALYTICS", "true")
os.environ.setdefault("GX_ANALYTICS_ENABLED", "false")
os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")

if TYPE_CHECKING:
    from ictal.api.adaptation import adapt
    from ictal.api.calibration import calibrate
    from ictal.api.checks.plugin import check_plugin
    from ictal.api.detection import detect
    from ictal.api.evaluation import evaluate
    from ictal.api.exports.exporting import export
    from ictal.api.following import follow
    from ictal.api.inspection import inspect
    from ictal.api.listening import follow_lsl
    from ictal.api.merging import merge
    from ictal.api.models import load_classifier, load_detector
    from ictal.api.pages import review, write_report
    from ictal.api.registry import Verdict, gate, promote, register, rollback, sync, versions
    from ictal.api.reviewing import export_verdicts, serve
    from ictal.api.scaffold import init
    from ictal.api.scoring import score
    from ictal.api.upgrade import upgrade
    from ictal.api.upkeep import prune, ui
    from ictal.core.messages import IctalError
    from ictal.corpora.download import fetch
    from ictal.detector.classifier import Classifier
    from ictal.detector.detection import Detection
    from ictal.detector.detector import Detector
    from ictal.detector.stream import Stream
    from ictal.features.base import FeatureSet
    from ictal.models.base import InputSpec
    from ictal.models.network import Network
    from ictal.models.sequence import SequenceNetwork
    from ictal.training.augment import Augmentation
    from ictal.training.losses import Loss

_HOMES = {
    "Augmentation": "training.augment",
    "Classifier": "detector.classifier",
    "Detection": "detector.detection",
    "Detector": "detector.detector",
    "FeatureSet": "features.base",
    "IctalError": "core.messages",
    "InputSpec": "models.base",
    "Loss": "training.losses",
    "Network": "models.network",
    "SequenceNetwork": "models.sequence",
    "Stream": "detector.stream",
    "Verdict": "api.registry",
    "adapt": "api.adaptation",
    "calibrate": "api.calibration",
    "check_plugin": "api.checks.plugin",
    "detect": "api.detection",
    "evaluate": "api.evaluation",
    "export": "api.exports.exporting",
    "export_verdicts": "api.reviewing",
    "fetch": "corpora.download",
    "follow": "api.following",
    "follow_lsl": "api.listening",
    "gate": "api.registry",
    "init": "api.scaffold",
    "inspect": "api.inspection",
    "load_classifier": "api.models",
    "load_detector": "api.models",
    "merge": "api.merging",
    "promote": "api.registry",
    "prune": "api.upkeep",
    "register": "api.registry",
    "review": "api.pages",
    "rollback": "api.registry",
    "score": "api.scoring",
    "serve": "api.reviewing",
    "sync": "api.registry",
    "ui": "api.upkeep",
    "upgrade": "api.upgrade",
    "versions": "api.registry",
    "write_report": "api.pages",
}
__all__ = [
    "Augmentation",
    "Classifier",
    "Detection",
    "Detector",
    "FeatureSet",
    "IctalError",
    "InputSpec",
    "Loss",
    "Network",
    "SequenceNetwork",
    "Stream",
    "Verdict",
    "adapt",
    "calibrate",
    "check_plugin",
    "detect",
    "evaluate",
    "export",
    "export_verdicts",
    "fetch",
    "follow",
    "follow_lsl",
    "gate",
    "init",
    "inspect",
    "load_classifier",
    "load_detector",
    "merge",
    "promote",
    "prune",
    "register",
    "review",
    "rollback",
    "score",
    "serve",
    "sync",
    "ui",
    "upgrade",
    "versions",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ictal' has no attribute {name!r}")
    return getattr(importlib.import_module(f"ictal.{_HOMES[name]}"), name)
