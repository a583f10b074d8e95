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

if TYPE_CHECKING:
    from ictal.core.errors import IctalError
    from ictal.dataset.inspection import inspect
    from ictal.detector.detector import Detection, Detector
    from ictal.pipeline.detection import detect, load_detector
    from ictal.pipeline.scaffold import init
    from ictal.pipeline.upkeep import prune, ui

_HOMES = {
    "Detection": "detector.detector",
    "Detector": "detector.detector",
    "IctalError": "core.errors",
    "detect": "pipeline.detection",
    "init": "pipeline.scaffold",
    "inspect": "dataset.inspection",
    "load_detector": "pipeline.detection",
    "prune": "pipeline.upkeep",
    "ui": "pipeline.upkeep",
}
__all__ = [
    "Detection",
    "Detector",
    "IctalError",
    "detect",
    "init",
    "inspect",
    "load_detector",
    "prune",
    "ui",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ictal' has no attribute {name!r}")
    return getattr(importlib.import_module(f"ictal.{_HOMES[name]}"), name)
