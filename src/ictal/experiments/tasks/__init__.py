"""The half of each task that trains and evaluates. `scoring.tasks` has the other half."""

from typing import Any

from ictal.experiments.settings import Experiment
from ictal.experiments.tasks.base import Task
from ictal.experiments.tasks.classification import Classification
from ictal.experiments.tasks.detection import Detection, LeakyDetection
from ictal.scoring.tasks import DETECTION, ECG_DETECTION, SEIZURE_TYPE, TARGETED_DETECTION

# For each task: its class with folds by patient, and with a leaky split.
_CLASSES: dict[str, tuple[type[Task[Any]], type[Task[Any]]]] = {
    DETECTION.name: (Detection, LeakyDetection),
    TARGETED_DETECTION.name: (Detection, LeakyDetection),
    ECG_DETECTION.name: (Detection, LeakyDetection),
    SEIZURE_TYPE.name: (Classification, Classification),
}


def task_of(experiment: Experiment) -> Task[Any]:
    """Return the task that trains and evaluates an experiment."""
    by_patient, leaky = _CLASSES[experiment.task]
    return (leaky if experiment.leaky_split else by_patient)(experiment)


def task_class(name: str) -> type[Task[Any]]:
    """Return a task's class by its name, where there is a bundle but no experiment."""
    return _CLASSES[name][0]
